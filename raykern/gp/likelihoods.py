"""How targets scatter about the function.

The solver knows only Gaussian noise. Any other likelihood gives it *working targets*, whose
Gaussian fit is that likelihood's fit of the real ones, so one factor serves every iteration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.gp.huber import Precision, among_repeats, huber_targets


@dataclass(frozen=True)
class Smoother:
    """The Gaussian fit of one target, for rows (n,) that lie at the distinct points[slots]."""

    precision: Precision
    points: np.ndarray  # (m, d)
    slots: np.ndarray
    weights: np.ndarray | None  # of the rows
    prior_mean: np.ndarray  # (m,)

    def means(self, values: np.ndarray) -> np.ndarray:
        """At each point (m,), over its rows."""
        return mean_by_slot(values[:, None], self.slots, self.weights)[0][:, 0]

    def coef(self, working: np.ndarray) -> np.ndarray:
        """(m, 1)."""
        return self.precision.times((self.means(working) - self.prior_mean)[:, None])

    def fitted(self, working: np.ndarray) -> np.ndarray:
        """The function at each point (m,)."""
        return self.means(working) - self.precision.ridge * self.coef(working)[:, 0]


class Working(NamedTuple):
    targets: np.ndarray  # of the rows, on the function's scale
    wild: np.ndarray  # whether each row is set aside, and so is not scored
    kept: np.ndarray  # a real target for each distinct point, from which later updates start


class Likelihood:
    """Gaussian noise, which is the squared loss. Another overrides what differs."""

    name = "squared"  # as `loss` has it, and a saved model
    is_gaussian = True  # whether the working targets are the real ones
    is_robust = False  # whether it expects wild targets
    has_link = False  # whether it overrides the next three

    def link(self, means: np.ndarray) -> np.ndarray:
        """The function's values, where the targets have these means."""
        return means

    def mean(self, latent: np.ndarray) -> np.ndarray:
        """The inverse of `link`."""
        return latent

    def slope(self, latent: np.ndarray) -> np.ndarray:
        """The derivative of `mean`."""
        return np.ones(latent.shape)

    def working(self, targets: np.ndarray, smoother: Smoother) -> Working:
        return Working(targets, np.zeros(len(targets), bool), smoother.means(targets))

    def for_tuning(self, targets: np.ndarray, working: np.ndarray, wild: np.ndarray) -> np.ndarray:
        """The targets (n, t) whose held-out squared error judges a kernel."""
        return working

    def winsorized(self, targets: np.ndarray) -> np.ndarray:
        """For the means and scores that encode a column, which have no loss of their own."""
        return targets


class Huber(Likelihood):
    """A target that the others contradict has a bounded pull, and a wild one has none."""

    name, is_gaussian, is_robust = "huber", False, True

    def working(self, targets: np.ndarray, smoother: Smoother) -> Working:
        at, prior = smoother.slots, smoother.prior_mean
        targets, is_stray = among_repeats(targets, at)
        means = smoother.means(targets)
        moved, wild = huber_targets(smoother.precision, smoother.points, means - prior)
        working = (targets - means[at]) * ~wild[at] + (moved + prior)[at]
        return Working(working, is_stray | wild[at], means)  # new rows may yet bear out a wild one

    def for_tuning(self, targets: np.ndarray, working: np.ndarray, wild: np.ndarray) -> np.ndarray:
        """A moved target agrees with the kernel that moved it, so only wild ones are replaced."""
        return np.where(wild[:, None], working, targets)

    def winsorized(self, targets: np.ndarray) -> np.ndarray:
        low, high = np.nanquantile(targets, [0.05, 0.95], axis=0)
        return np.clip(targets, low - (high - low) / 2, high + (high - low) / 2)


GAUSSIAN = Likelihood()
LIKELIHOODS = {likelihood.name: likelihood for likelihood in (GAUSSIAN, Huber())}
