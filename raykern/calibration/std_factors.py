"""Factors on a model's standard deviations, fitted to its held-out errors.

A cluster has one noise level. Where the errors grow along some feature, such as a column or the
prediction itself, a piecewise linear factor of that feature lets the deviations follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raykern.files.json_value import Json

LEAST_ERRORS = 40  # fewer have under two beyond their 95% quantile
ERRORS_PER_BIN, MOST_BINS = 80, 10  # 80 give a bin's mean size to under a tenth
MOST_CURVES = 8
Z_95 = 1.96
STD = 1  # the position of the uncalibrated deviation among the features
Curve = tuple[int, list[float], list[float]]  # a feature's position, knots, and factors there


@dataclass(frozen=True)
class StdFactors:
    """For one target: scale × Π interp(features[:, j], knots, factors), over `curves`."""

    scale: float = 1.0
    curves: tuple[Curve, ...] = ()

    def __call__(self, features: np.ndarray) -> np.ndarray:
        factors = (np.interp(features[:, j], knots, values) for j, knots, values in self.curves)
        return self.scale * np.prod([np.ones(len(features)), *factors], axis=0)

    @staticmethod
    def fitted(errors: np.ndarray, stds: np.ndarray, features: np.ndarray) -> "StdFactors":
        """So that 1.96 deviations cover 95% of the errors (n,), all along the features (n, f)."""
        errors, features, stds = np.abs(errors[stds > 0]), features[stds > 0], stds[stds > 0]
        if len(errors) < LEAST_ERRORS:
            return StdFactors()
        count = min(len(errors) // ERRORS_PER_BIN, MOST_BINS)
        bins = [_bins(column, count) for column in features.T] if count > 1 else []
        plain = StdFactors._grown(errors / stds, features, bins, [])
        if not plain.curves:
            return plain
        # Clusters' levels jump where the noise is smooth. A first curve can undo them.
        knots = np.unique(np.quantile(stds, np.linspace(0, 1, 2 * MOST_BINS)))
        level = STD, knots.tolist(), (np.median(stds) / knots).tolist()
        levelled = errors / stds / np.interp(stds, *level[1:])
        other = StdFactors._grown(levelled, features, bins, [level])

        def loss(calibration: StdFactors) -> float:
            """That of Laplace errors, whose tails forgive an outlier."""
            deviations = stds * calibration(features)
            return np.log(np.mean(errors / deviations)) + np.log(deviations).mean()

        return min(plain, other, key=loss) if plain.scale and other.scale else plain

    @staticmethod
    def _grown(
        ratios: np.ndarray, features: np.ndarray, bins: list[np.ndarray], curves: list[Curve]
    ) -> "StdFactors":
        """With more curves, for as long as the ratios vary along a feature by more than chance."""
        count = min(len(ratios) // ERRORS_PER_BIN, MOST_BINS)
        while bins and len(curves) < MOST_CURVES and np.quantile(ratios, 0.95) > 0:
            sizes = _sizes(ratios)
            gains = [np.bincount(slots) @ (_means(slots, sizes) - 1) ** 2 for slots in bins]
            # By chance a gain is χ² in units of the variance. This bound on the largest holds
            # 999 times in 1000 (Laurent and Massart, 2000).
            j, x = int(np.argmax(gains)), np.log(1000 * len(bins))
            if gains[j] <= sizes.var() * (count + 2 * np.sqrt(count * x) + 2 * x):
                break
            knots, factors = _curve(features[:, j], bins[j], ratios)
            curves.append((j, knots.tolist(), factors.tolist()))
            ratios = ratios / np.interp(features[:, j], knots, factors)
        return StdFactors(float(np.quantile(ratios, 0.95)) / Z_95, tuple(curves))


def drawn_by_weight(weights: np.ndarray) -> np.ndarray:
    """Which rows stand for all of them without weights. Those above the typical weight all do."""
    return np.arange(len(weights)) * 3**0.5 % 1 < weights * weights.sum() / (weights @ weights)


def _curve(
    values: np.ndarray, slots: np.ndarray, ratios: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Knots and factors, with which the ratios have the same mean size in every bin."""
    middles = _means(slots, values)
    knots = np.concatenate([[values.min()], middles, [values.max()]])
    factors = np.ones(len(middles) + 2)
    for _ in range(3):  # the cap on sizes holds back the noisiest bin at first
        factors[1:-1] *= _means(slots, _sizes(ratios / np.interp(values, knots, factors)))
        factors = np.maximum(factors, 0.05)  # a bin without errors does not prove there are none
        for end, last, inner in (0, 1, 2), (-1, -2, -3):  # noise that rises goes on rising
            reach = min((knots[end] - knots[last]) / (knots[last] - knots[inner]), 1)
            factors[end] = factors[last] + reach * max(factors[last] - factors[inner], 0)
    return knots, factors


def _sizes(ratios: np.ndarray) -> np.ndarray:
    """With a mean of one, and capped so that no outlier leads."""
    capped = np.minimum(ratios, np.quantile(ratios, 0.99))
    return capped / capped.mean()


def _means(slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(slots, values) / np.bincount(slots)


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's bin, of about equal counts. Rounding parts no level."""
    size = np.abs(values).max() or 1.0
    rounded = np.round(values / size, 6)
    edges = np.quantile(rounded, np.arange(1, count) / count, method="lower")
    edges = edges[:, None]  # so few that a search among them is slower
    sides = np.add(rounded > edges, rounded >= edges, dtype=np.uint8).sum(axis=0, dtype=np.uint8)
    # An edge's own rows may be too few for a bin.
    tied = np.flatnonzero(np.bincount(sides) >= ERRORS_PER_BIN // 2)
    return np.minimum(np.searchsorted(tied, np.arange(2 * count)), len(tied) - 1)[sides]


def factors_to_json(factors: Sequence[StdFactors]) -> Json:
    return {"std_scale": [f.scale for f in factors], "std_curves": [f.curves for f in factors]}


def factors_from_json(saved: Json) -> tuple[StdFactors, ...]:
    return tuple(map(StdFactors, saved["std_scale"], saved["std_curves"]))
