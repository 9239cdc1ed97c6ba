"""A lower bound on the cost of every plan.

Any prices p give one: Σᵢ aᵢ minⱼ (cᵢⱼ + pⱼ) − Σⱼ bⱼ pⱼ. Good ones come from a coarse level that is
solved exactly. They are carried down a level at a time, and mended at each by Sinkhorn's steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from raykern.parallel.pool import Pool
from raykern.transport.candidates import column_choices, finer_prices, row_choices, united
from raykern.transport.levels import Level

STEPS = 30  # a coarse level's errors span a few points, so a few steps undo them
SHARPNESS = 16.0  # a typical row's last choice has e to the minus this of its first one's mass
FINE_ENOUGH = 2e-4  # of the cost; after a level with so little blur, finer ones gain under 0.1%
MOST_CHANGE = np.exp(12)  # where the likely pairs cannot carry the mass, prices would run away
TINY = 1e-200  # keeps the scalings finite where weights are next to nothing


class Bound(NamedTuple):
    cost: float
    values: np.ndarray
    prices: np.ndarray


def lower_bound(levels: list[Level], values: np.ndarray, pool: Pool) -> Bound:
    """For the last level, from the rows' `values` at the first."""
    X, last, bounds = levels[0].source.points, levels[-1], []
    for level in levels[1:] or levels:
        prices = finer_prices(level.kernel, X, values, level.target.points, pool)
        X, (rough, blur, values, prices) = level.source.points, _mended(level, prices, pool)
        if level is last:
            bounds.append(rough)
        elif 0 < blur <= FINE_ENOUGH * rough.cost:
            prices = finer_prices(last.kernel, X, values, last.target.points, pool)
            break
    bounds.append(_bound(last, row_choices(last, prices, pool, 1).values, prices))
    return max(bounds, key=lambda bound: bound.cost)


def _bound(level: Level, values: np.ndarray, prices: np.ndarray) -> Bound:
    terms = np.append(level.source.weights * values, -level.target.weights * prices)
    rounding = 1e-14 * np.abs(terms).sum()
    return Bound(float(terms.sum() - rounding), values, prices)


def _mended(
    level: Level, prices: np.ndarray, pool: Pool
) -> tuple[Bound, float, np.ndarray, np.ndarray]:
    """The bound at these prices, the steps' blur, and better values and prices."""
    a, b = level.source.weights, level.target.weights
    of_rows = row_choices(level, prices, pool)
    of_columns = column_choices(level, values := of_rows.values, pool)
    losses = of_rows.costs[:, -1] + prices[of_rows.columns[:, -1]] - values
    blur, prices = float(np.median(losses)) / SHARPNESS, -of_columns.values
    rough = _bound(level, values, prices)
    if blur <= 0:
        return rough, blur, values, prices
    rows, columns, costs = united(of_rows, of_columns)
    del of_rows, of_columns
    likelihoods = np.exp(np.clip((values[rows] - prices[columns] - costs) / blur, -100, 0))
    starts = np.append(0, np.cumsum(np.bincount(rows)))
    K, by_column = csr_array((likelihoods, columns, starts), (len(a), len(b))), np.ones(len(b))
    for _ in range(STEPS):
        by_row = 1 / (K @ (b * by_column) + TINY)
        by_column = 1 / np.clip(K.T @ (a * by_row), 1 / MOST_CHANGE, MOST_CHANGE)
    return rough, blur, values + blur * np.log(by_row), prices - blur * np.log(by_column)
