"""Fit a target's `Distribution` to held-out rows, and score one."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from raykern.calibration.distribution import SCORES, Distribution, knot_weights
from raykern.calibration.support import Support, standardized

PRIOR_ROWS = 30  # the Gaussian counts as so many: they give a 97.5% quantile to a quarter of itself
ROWS_PER_KNOT, MOST_KNOTS = 120, 24  # a knot also sees half of each neighbour's rows
PILE_KNOTS = 129
INTERVAL = np.array([0.025, 0.975])
_DENSITY = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()  # of each score's level


def fit_distribution(
    support: Support, targets: np.ndarray, means: np.ndarray, stds: np.ndarray
) -> Distribution:
    """From held-out rows (n,), with their predictions and standard deviations."""
    if not len(targets):
        return Distribution(support)
    free = ~np.isin(targets, support.piles) & (stds > 0)
    shapes = _shapes(means[free], standardized(targets, means, stds)[free])
    return Distribution(support, *shapes, *_pile_chances(support.piles, targets, means))


def _shapes(means: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the errors' quantiles at each. Those of all the rows are shrunk towards the
    Gaussian's, and a knot's towards those, by as much as two halves of its rows disagree."""
    if len(errors) < 2:
        return np.zeros(1), SCORES[None]
    order = np.argsort(errors)
    means, errors, halves = means[order], errors[order], order % 2 == 0
    empirical = _quantiles(errors, np.ones(len(errors)))
    pooled = (len(errors) * empirical + PRIOR_ROWS * SCORES) / (len(errors) + PRIOR_ROWS)
    count = min(len(errors) // ROWS_PER_KNOT, MOST_KNOTS)
    knots = np.unique(np.quantile(means, (np.arange(count) + 0.5) / max(count, 1)))
    if len(knots) < 2:
        return np.zeros(1), pooled[None]
    nearness = knot_weights(means, knots).T
    local, first, second = (
        np.array([_quantiles(errors, weights * kept) for weights in nearness])
        for kept in (1, halves, ~halves)
    )
    signal, noise = (
        (difference**2 @ _DENSITY).sum() for difference in (local - empirical, (first - second) / 2)
    )
    trust = max(1 - noise / signal, 0) if signal else 0
    return knots, trust * local + (1 - trust) * pooled


def _quantiles(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """At `SCORES`, of sorted errors. The i-th of n is at the level i / (n + 1), which a new error
    stays below as often. Beyond the rows, each tail goes on with its last slope."""
    errors, weights = errors[weights > 0], weights[weights > 0]
    if len(errors) < 2:
        return SCORES
    spare = weights @ weights / weights.sum()
    scores = ndtri((np.cumsum(weights) + (spare - weights) / 2) / (weights.sum() + spare))
    inner = np.interp([scores[0] + 1, scores[-1] - 1], scores, errors)
    below = np.minimum(SCORES - scores[0], 0) * (inner[0] - errors[0])
    above = np.maximum(SCORES - scores[-1], 0) * (errors[-1] - inner[1])
    return np.interp(SCORES, scores, errors) + below + above


def _pile_chances(
    piles: tuple[float, ...], targets: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and each pile's chance there. The chance of being below any value falls as the
    prediction rises, so each is the difference of two isotonic regressions."""
    if not piles:
        return np.zeros(1), np.empty((0, 1))
    distinct, slots, counts = np.unique(means, return_inverse=True, return_counts=True)
    knots = np.unique(np.quantile(means, np.linspace(0, 1, PILE_KNOTS)))

    def chances(is_below: np.ndarray) -> np.ndarray:
        shares = np.bincount(slots, is_below) / counts
        fitted = isotonic_regression(shares, weights=counts, increasing=False).x
        return np.interp(knots, distinct, fitted)

    each = np.maximum([chances(targets <= pile) - chances(targets < pile) for pile in piles], 0)
    return knots, each / np.maximum(each.sum(axis=0) * (1 + 1 / len(targets)), 1)


def quantile_scores(
    distribution: Distribution, targets: np.ndarray, means: np.ndarray, stds: np.ndarray
) -> np.ndarray:
    """(n, 3): each row's CRPS, and whether it is below the 2.5% quantile or above the 97.5% one.

    The CRPS is twice the pinball loss, averaged over the levels.
    """
    levels = ndtr(SCORES[1:-1])
    excess = targets[:, None] - distribution.quantiles(means, stds, np.append(levels, INTERVAL))
    pinball = excess[:, :-2] * (levels - (excess[:, :-2] < 0))
    return np.column_stack([2 * pinball @ _DENSITY[1:-1], excess[:, -2] < 0, excess[:, -1] > 0])
