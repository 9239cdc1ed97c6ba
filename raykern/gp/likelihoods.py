"""How targets scatter about the function.

The solver knows only Gaussian noise. Any other likelihood gives it *working targets*, whose
Gaussian fit is that likelihood's fit of the real ones, so one factor serves every iteration. If its
noise depends on the function, the rows also get working weights: see `laplace`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.gp.huber import Precision, among_repeats, huber_targets

CHORD_STEPS = 8  # each gains at least a digit


@dataclass(frozen=True)
class Smoother:
    """The Gaussian fit of one target, for rows (n,) that lie at the distinct points[slots]."""

    precision: Precision
    points: np.ndarray  # (m, d)
    slots: np.ndarray
    weights: np.ndarray | None  # of the rows
    prior_mean: np.ndarray  # (m,)
    curvature: np.ndarray | None = None  # (m,), by which those weights have been multiplied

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
    has_link = False  # whether it overrides `link`, `mean` and `slope`
    least = -np.inf  # of a target
    reweights = False  # whether it overrides `curvature`

    @property
    def objective(self) -> str | None:
        """LightGBM's name for it, if boosted trees may take it."""
        return "l2" if self.is_gaussian else None

    def require_possible(self, targets: np.ndarray, are_all: bool = True) -> None:
        """Refuse targets that it cannot have given. They may be only some of a fit's."""

    def curvature(self, latent: np.ndarray) -> np.ndarray:
        """The precision of a working target, at a weight of one."""
        return np.ones(latent.shape)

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


class Poisson(Likelihood):
    """Counts, or rates whose weights are their exposures. The function is the mean's logarithm."""

    name, objective, is_gaussian, has_link, reweights = "poisson", "poisson", False, True, True
    least = 0.0

    def require_possible(self, targets: np.ndarray, are_all: bool = True) -> None:
        if np.any(targets < 0):
            raise ValueError(
                f"loss='poisson' is for counts and rates, but a target is {np.nanmin(targets):g}."
            )
        if are_all and not np.nansum(targets, axis=0).all():
            raise ValueError("loss='poisson' needs a target above zero, and all of them are zero.")

    def link(self, means: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(means, 1e-300))

    def mean(self, latent: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(latent, -300, 300))

    slope = curvature = mean

    def working(self, targets: np.ndarray, smoother: Smoother) -> Working:
        """By chord steps from where the curvature was taken, which must be near the mode."""
        assert smoother.curvature is not None
        at, latent = smoother.slots, self.link(smoother.curvature)
        for _ in range(CHORD_STEPS):
            working = latent[at] + (targets - self.mean(latent[at])) / smoother.curvature[at]
            latent, before = smoother.fitted(working), latent
            if not 1e-8 < np.abs(latent - before).max() < 1:
                break
        return Working(working, np.zeros(len(targets), bool), smoother.means(targets))


GAUSSIAN = Likelihood()
LIKELIHOODS = {likelihood.name: likelihood for likelihood in (GAUSSIAN, Huber(), Poisson())}
