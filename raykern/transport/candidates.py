"""The pairs that prices say may belong to the optimal plan."""

import numpy as np

from raykern.kernels.base import Kernel
from raykern.parallel.jit import jit
from raykern.parallel.pool import Pool
from raykern.search.pricing import BestColumns, best_columns
from raykern.search.simplex import Pairs, as_pairs
from raykern.transport.levels import Cloud, Level

CHOICES = 8  # of each row, and of each column


def row_choices(
    level: Level, prices: np.ndarray, pool: Pool | None = None, count: int = CHOICES
) -> BestColumns:
    return _choices(level.kernel, level.source, level.target, prices, count, pool)


def column_choices(
    level: Level, values: np.ndarray, pool: Pool | None = None, count: int = CHOICES
) -> BestColumns:
    """The price at which no row would gain by a column is minus its value here."""
    return _choices(level.kernel, level.target, level.source, -values, count, pool)


def _choices(
    kernel: Kernel | None,
    rows: Cloud,
    others: Cloud,
    prices: np.ndarray,
    count: int,
    pool: Pool | None,
) -> BestColumns:
    """A slack is every point's last choice, whatever its price. Its own are the cheapest points."""
    m = len(others.points)
    columns, costs, values = best_columns(
        kernel, rows.points, others.points, prices[:m], count, pool
    )
    if others.has_slack:
        columns = np.pad(columns, [(0, 0), (0, 1)], constant_values=m)
        costs, values = np.pad(costs, [(0, 0), (0, 1)]), np.minimum(values, prices[m])
    if rows.has_slack:
        cheapest = np.resize(np.argsort(prices[:m]), columns.shape[1]).astype(columns.dtype)
        columns, costs = np.vstack([columns, cheapest]), np.pad(costs, [(0, 1), (0, 0)])
        values = np.append(values, prices[cheapest[0]])
    return BestColumns(columns, costs, values)


def listed_pairs(of_rows: BestColumns, rows: np.ndarray) -> Pairs:
    """These rows' choices, with their costs."""
    columns, costs = of_rows.columns[rows], of_rows.costs[rows]
    return as_pairs(rows.repeat(columns.shape[1]), columns.ravel(), costs.ravel())


def finer_prices(
    kernel: Kernel | None, X: np.ndarray, values: np.ndarray, Y: np.ndarray, pool: Pool | None
) -> np.ndarray:
    """For each row of Y, the least price at which no solved row of X would rather have it."""
    return -best_columns(kernel, Y, X, -values, 1, pool).values


def united(of_rows: BestColumns, of_columns: BestColumns, *others: Pairs) -> Pairs:
    """Each pair once, with its cost, in the order of the rows."""
    (n, k), (m, j) = of_rows.columns.shape, of_columns.columns.shape
    parts = [
        (np.arange(n).repeat(k), of_rows.columns.ravel(), of_rows.costs.ravel()),
        (of_columns.columns.ravel(), np.arange(m).repeat(j), of_columns.costs.ravel()),
        *others,
    ]
    row_parts, column_parts, costs = zip(*parts)
    rows, columns = (np.concatenate(each, dtype=np.int32) for each in (row_parts, column_parts))
    pairs = Pairs(rows, columns, np.concatenate(costs))
    ends = np.cumsum(np.bincount(pairs.rows))
    kept = _distinct(pairs, ends, np.empty_like(pairs.rows), np.full(m, -1))
    return as_pairs(*(each[kept] for each in pairs))


@jit()
def _distinct(
    pairs: Pairs, ends: np.ndarray, order: np.ndarray, last_row: np.ndarray
) -> np.ndarray:
    """A counting sort by row, and then a pass that drops a row's repeats of a column."""
    rows, columns, _ = pairs
    for pair in range(len(rows) - 1, -1, -1):
        ends[rows[pair]] -= 1
        order[ends[rows[pair]]] = pair
    count = 0
    for pair in order:
        if last_row[columns[pair]] != rows[pair]:
            last_row[columns[pair]], order[count] = rows[pair], pair
            count += 1
    return order[:count]
