"""The distribution of one target about its prediction m, whose standard deviation is s.

With some chance, which depends on m, the target lies on a pile. Otherwise it is m + s z, kept
within its ends, where the quantiles of z are those of held-out rows with a similar m.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ndtr, ndtri

from raykern.calibration.support import Support, standardized
from raykern.parallel.chunks import row_slices
from raykern.store.arrays import Arrays

# Quantiles are kept at the levels Φ(score), and are linear in the score between them.
SCORES = np.concatenate([[-9.0], np.linspace(-3.5, 3.5, 29), [9.0]])


@dataclass(frozen=True)
class Distribution:
    """By default it is the Gaussian."""

    support: Support = Support()
    knots: np.ndarray = field(default_factory=lambda: np.zeros(1))  # (k,), predictions
    shapes: np.ndarray = field(default_factory=lambda: SCORES[None])  # (k, scores), of z at each
    pile_knots: np.ndarray = field(default_factory=lambda: np.zeros(1))  # (g,)
    pile_chances: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))  # (piles, g)

    def quantiles(self, means: np.ndarray, stds: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n, levels): the least value whose `cdf` reaches each level."""
        parts = row_slices(len(means), 8 * max(len(levels), len(SCORES)), 1 << 20)
        return np.concatenate([self._quantiles(means[at], stds[at], levels) for at in parts])

    def _quantiles(self, means: np.ndarray, stds: np.ndarray, levels: np.ndarray) -> np.ndarray:
        chances, support = self._chances(means), self.support
        rest, left = 1 - chances.sum(axis=0), np.tile(levels, (len(means), 1))
        on_piles, passed = np.full(left.shape, np.nan), np.zeros(len(means))
        for pile, chance in zip(support.piles, chances):
            beyond = levels - (passed + rest * self._smooth_cdf(means, stds, pile))[:, None]
            on_piles[(beyond > 0) & (beyond <= chance[:, None])] = pile
            left, passed = left - np.clip(beyond, 0, chance[:, None]), passed + chance
        scores = ndtri(np.clip(left / rest[:, None], 0, 1))
        at = np.broadcast_arrays(_place(means, self.knots)[:, None], _place(scores, SCORES))
        errors = map_coordinates(self.shapes, at, order=1, mode="nearest")
        values = np.where(np.isnan(on_piles), means[:, None] + stds[:, None] * errors, on_piles)
        return support.clipped(np.ceil(values - 0.5) + 0.0 if support.is_whole else values)

    def cdf(self, means: np.ndarray, stds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(n,): the probability of no more than each row's value."""
        chances, support = self._chances(means), self.support
        limits = np.floor(values) + 0.5 if support.is_whole else values
        total = (1 - chances.sum(axis=0)) * self._smooth_cdf(means, stds, limits)
        total += (chances * (np.array(support.piles)[:, None] <= values)).sum(axis=0)
        return np.select([values < support.low, values >= support.high], [0, 1], total.clip(0, 1))

    def _chances(self, means: np.ndarray) -> np.ndarray:
        each = [np.interp(means, self.pile_knots, chances) for chances in self.pile_chances]
        return np.reshape(each, (-1, len(means)))

    def _smooth_cdf(
        self, means: np.ndarray, stds: np.ndarray, values: np.ndarray | float
    ) -> np.ndarray:
        """That of m + s z."""
        errors, scores = standardized(values, means, stds), np.empty(len(means))
        errors[(stds == 0) & (errors == 0)] = np.inf  # all of the mass is on the prediction
        for part in row_slices(len(means), 8 * len(SCORES), 1 << 20):
            shapes = knot_weights(means[part], self.knots) @ self.shapes
            # A segment that lies wholly below the error counts whole, and the next one in part.
            shares = standardized(errors[part, None], shapes[:, :-1], np.diff(shapes)).clip(0, 1)
            scores[part] = SCORES[0] + shares @ np.diff(SCORES)
        return ndtr(scores) * (scores > SCORES[0])

    def including(self, targets: np.ndarray) -> "Distribution":
        return replace(self, support=self.support.including(targets))

    def to_arrays(self) -> Arrays:
        support, tables = self.support, {"knots": self.knots, "shapes": self.shapes}
        tables |= {"pile_knots": self.pile_knots, "pile_chances": self.pile_chances}
        ends = {"ends": np.array([support.low, support.high]), "piles": np.array(support.piles)}
        return tables | ends | {"flags": np.array([support.is_whole, support.binds])}

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Distribution":
        (low, high), piles = arrays["ends"].tolist(), tuple(arrays["piles"].tolist())
        tables = (arrays[name] for name in ("knots", "shapes", "pile_knots", "pile_chances"))
        return Distribution(Support(low, high, piles, *arrays["flags"].tolist()), *tables)


def _place(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The fractional index of each value among the knots."""
    return np.interp(values, knots, np.arange(len(knots)))


def knot_weights(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(n, k): those of linear interpolation between the knots."""
    return np.maximum(1 - np.abs(_place(values, knots)[:, None] - np.arange(len(knots))), 0)


Distributions = tuple[Distribution, ...]  # one for each target


def including(distributions: Distributions, targets: np.ndarray) -> Distributions:
    return tuple(each.including(values) for each, values in zip(distributions, targets.T))


def distributions_to_arrays(distributions: Distributions) -> Arrays:
    each = enumerate(distribution.to_arrays() for distribution in distributions)
    return {f"{name}_{t}": array for t, arrays in each for name, array in arrays.items()}


def distributions_from_arrays(arrays: Arrays) -> Distributions:
    names = Distribution().to_arrays()
    return tuple(
        Distribution.from_arrays({name: arrays[f"{name}_{t}"] for name in names})
        for t in range(len(arrays) // len(names))
    )
