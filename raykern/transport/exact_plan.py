"""The optimal plan by column generation: solve on likely pairs, price all pairs, and repeat."""

from typing import NamedTuple

import numpy as np

from raykern.kernels.base import Kernel
from raykern.search.costs import BLAS_FROM, is_distance
from raykern.search.simplex import ROUNDING, Pairs, joined, optimise, plant
from raykern.transport.candidates import (
    CHOICES,
    column_choices,
    listed_pairs,
    row_choices,
    united,
)
from raykern.transport.levels import Level

EXACT = 1e-12  # of the cost
COARSE = 1e-4  # is enough for a level that only starts another
FEW = 0.02  # of the rows; when no more could gain, the pairs that are allowed only need theirs


class Solution(NamedTuple):
    plan: Pairs
    values: np.ndarray  # of each row: its least cost + price
    prices: np.ndarray
    duality_gap: float  # the cost less the dual bound, with what rounding may hide


def suits_simplex(kernel: Kernel | None, n: int, d: int) -> bool:
    """For a matching. There it is three to ten times as fast as the auction, which wins in more
    dimensions. For fewer points the gain would not pay for compiling it."""
    return kernel is None and d <= 3 and n > 4096


def improved(
    level: Level, plan: Pairs, prices: np.ndarray, tolerance: float, is_near: bool = False
) -> Solution:
    """Until no row, however light, pays more than its best by `tolerance` times the mean cost.

    Where the plan `is_near` the optimum, few pairs will be missing, and a row's one best column is
    enough to find them.
    """
    n, m, weights = len(level.source.weights), len(prices), level.source.weights
    if is_near and not level.source.has_slack:  # longer lists stand in for the columns' own
        of_rows = row_choices(level, prices, count=3 * CHOICES // 2)
        allowed = listed_pairs(of_rows, np.arange(n))
    else:
        of_rows = row_choices(level, prices)
        allowed = united(of_rows, column_choices(level, of_rows.values))
    forest = plant(plan, level.costs(plan), of_rows.values, m)
    is_first = True
    while True:
        least = tolerance * np.average(np.abs(forest.rises), weights=forest.masses)
        potentials, pivots = optimise(forest, allowed, least / 2, int(weights.argmax()))
        spent, prices = potentials[:n], potentials[n:]
        of_rows = row_choices(level, prices, count=1 if is_near else CHOICES)
        slack = np.maximum(spent - of_rows.values, 0)
        if slack.max() <= least or not (pivots or is_first):
            duality_gap = float(weights @ slack) + hidden_by_rounding(level, spent, prices)
            return Solution(forest.plan(), of_rows.values, prices, duality_gap)
        is_first, gaining = False, np.flatnonzero(slack > least / 2)
        if len(gaining) <= FEW * n:
            allowed = joined([allowed, listed_pairs(of_rows, gaining)])
            continue
        of_rows, is_near = row_choices(level, prices) if is_near else of_rows, False
        kept = _most_promising(allowed, spent, prices, of_rows.columns.size)
        allowed = united(of_rows, column_choices(level, spent), kept)


def hidden_by_rounding(level: Level, spent: np.ndarray, prices: np.ndarray) -> float:
    """Costs have only the digits that large prices leave them, or that inner products do."""
    has_products = not is_distance(level.kernel) or level.source.points.shape[1] >= BLAS_FROM
    size = level.source.weights @ np.abs(spent) + level.target.weights @ np.abs(prices)
    return ROUNDING * float(size + 2 * has_products)


def _most_promising(pairs: Pairs, spent: np.ndarray, prices: np.ndarray, count: int) -> Pairs:
    """Without some of the old pairs the prices would swing, and with all, sweeps would be slow."""
    if len(pairs.rows) <= count:
        return pairs
    losses = pairs.values + prices[pairs.columns] - spent[pairs.rows]
    kept = np.argpartition(losses, count)[:count]
    return Pairs(*(each[kept] for each in pairs))
