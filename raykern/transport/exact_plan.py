"""The optimal plan by column generation: solve on likely pairs, price all pairs, and repeat."""

from typing import NamedTuple

import numpy as np

from raykern.parallel.progress import report
from raykern.search.costs import BLAS_FROM
from raykern.search.simplex import ROUNDING, Pairs, optimise, plant
from raykern.transport.candidates import column_choices, finer_prices, row_choices, united
from raykern.transport.levels import ONE_PAIR, Level

EXACT = 1e-12  # of the cost
COARSE = 1e-4  # is enough for a level that only starts another


class Solution(NamedTuple):
    plan: Pairs
    values: np.ndarray  # of each row: its least cost + price
    duality_gap: float  # the cost less the dual bound, with what rounding may hide


def solve_levels(levels: list[Level], tolerance: float = EXACT) -> Solution:
    """The last level's plan. Each starts from the plan and the prices of the one before."""
    plan, prices = ONE_PAIR, np.zeros(len(levels[0].target.points))
    for turn, level in enumerate(levels[:-1]):
        report("Planning", turn, len(levels))
        plan, values, _ = improved(level, level.finer_plan(plan), prices, COARSE)
        X, finer_Y = level.source.points, levels[turn + 1].target.points
        prices = finer_prices(level.kernel, X, values, finer_Y, None)
    report("Planning", len(levels) - 1, len(levels))
    return improved(levels[-1], levels[-1].finer_plan(plan), prices, tolerance)


def improved(level: Level, plan: Pairs, prices: np.ndarray, tolerance: float) -> Solution:
    """Until no row, however light, pays more than its best by `tolerance` times the mean cost."""
    (n, m), weights = (len(level.source.points), len(prices)), level.source.weights
    of_rows = row_choices(level, prices)
    allowed = united(of_rows, column_choices(level, of_rows.values))
    forest = plant(plan, level.costs(plan), of_rows.values, m)
    is_first = True
    while True:
        least = tolerance * np.average(np.abs(forest.rises), weights=forest.masses)
        potentials, pivots = optimise(forest, allowed, least / 2, int(weights.argmax()))
        spent, prices = potentials[:n], potentials[n:]
        of_rows = row_choices(level, prices)
        slack = np.maximum(spent - of_rows.values, 0)
        if slack.max() <= least or not (pivots or is_first):
            duality_gap = float(weights @ slack) + _hidden(level, spent, prices)
            return Solution(forest.plan(), of_rows.values, duality_gap)
        kept = _most_promising(allowed, spent, prices, of_rows.columns.size)
        allowed, is_first = united(of_rows, column_choices(level, spent), kept), False


def _hidden(level: Level, spent: np.ndarray, prices: np.ndarray) -> float:
    """Costs have only the digits that large prices leave them, or that inner products do."""
    has_products = level.kernel is not None or level.source.points.shape[1] >= BLAS_FROM
    size = level.source.weights @ np.abs(spent) + level.target.weights @ np.abs(prices)
    return ROUNDING * float(size + 2 * has_products)


def _most_promising(pairs: Pairs, spent: np.ndarray, prices: np.ndarray, count: int) -> Pairs:
    """Without some of the old pairs the prices would swing, and with all, sweeps would be slow."""
    if len(pairs.rows) <= count:
        return pairs
    losses = pairs.values + prices[pairs.columns] - spent[pairs.rows]
    kept = np.argpartition(losses, count)[:count]
    return Pairs(*(each[kept] for each in pairs))
