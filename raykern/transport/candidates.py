"""The pairs that prices say may belong to the optimal plan."""

import numpy as np

from raykern.kernels.base import Kernel
from raykern.parallel.jit import jit
from raykern.parallel.pool import Pool
from raykern.search.pricing import BestColumns, best_columns
from raykern.search.simplex import Pairs, as_pairs
from raykern.transport.levels import Level

CHOICES = 8  # of each row, and of each column


def row_choices(
    level: Level, prices: np.ndarray, pool: Pool | None = None, count: int = CHOICES
) -> BestColumns:
    return best_columns(level.kernel, level.source.points, level.target.points, prices, count, pool)


def column_choices(level: Level, values: np.ndarray, pool: Pool | None = None) -> BestColumns:
    """The price at which no row would gain by a column is minus its value here."""
    X, Y = level.source.points, level.target.points
    return best_columns(level.kernel, Y, X, -values, CHOICES, pool)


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
