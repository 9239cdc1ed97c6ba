"""Linear assignment on a stored matrix, by shortest augmenting paths."""

import numpy as np
from numpy.typing import ArrayLike

from raykern.parallel.jit import jit
from raykern.search.auction import auction
from raykern.search.costs import stored_costs

STEPS = 1 << 26  # of one compiled call, which cannot be interrupted: about a tenth of a second


def linear_assignment(cost: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns) that minimise cost[rows, columns].sum(), with `rows` increasing.

    The matrix may be rectangular. An infinite cost forbids a pair. As in SciPy, NaN, −infinity,
    or no assignment without a forbidden pair, raises ValueError.
    """
    matrix = _checked(cost)
    tall = matrix.shape[0] > matrix.shape[1]
    matrix = np.array(matrix.T if tall else matrix, np.float64, order="C")
    if not matrix.size:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    # A power of two changes no digit, and keeps sums of costs from overflowing.
    finite = np.isfinite(matrix)
    largest = max(matrix.max(where=finite, initial=0), -matrix.min(where=finite, initial=0))
    np.ldexp(matrix, -np.frexp(largest)[1], out=matrix)

    columns = None
    if matrix.shape[0] == matrix.shape[1] >= 200 and finite.all():
        matrix -= matrix.min(axis=1, keepdims=True)
        prices = auction(stored_costs(matrix), 1e-7).prices
        columns = _augment(matrix, prices)
        if prices.max() > 1e5 * matrix[np.arange(len(matrix)), columns].mean() > 0:
            columns = None  # such prices drown the costs that matter; prices from zero do not
    if columns is None:
        columns = _augment(matrix, np.zeros(matrix.shape[1]))
    if columns[-1] < 0:
        raise ValueError("The cost matrix is infeasible: every assignment has a forbidden pair.")
    if tall:
        return np.sort(columns), np.argsort(columns)
    return np.arange(len(columns)), columns


def _checked(cost: ArrayLike) -> np.ndarray:
    matrix = np.asarray(cost)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"cost must be a matrix of real numbers; got shape {matrix.shape} of {matrix.dtype}."
        )
    invalid = ~(matrix > -np.inf)
    if invalid.any():
        row, column = np.unravel_index(invalid.argmax(), matrix.shape)
        raise ValueError(
            f"cost has invalid numeric entries: {matrix[row, column]} at row {row}, "
            f"column {column}."
        )
    return matrix


def _augment(cost: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Give each row in turn a column, by Dijkstra on cost + price. Ends in −1 if infeasible.

    With fewer rows than columns, the prices must start equal.
    """
    columns, owners, row = np.full(len(cost), -1), np.full(len(prices), -1), 0
    while row < len(cost):  # in Python, so that Ctrl-C is heard
        row = _augment_from(row, cost, prices, columns, owners)
    return columns


@jit()
def _augment_from(
    first: int, cost: np.ndarray, prices: np.ndarray, columns: np.ndarray, owners: np.ndarray
) -> int:
    """Assign rows for about STEPS steps. Returns the next row, or n if there is none to try."""
    (n, m), steps = cost.shape, 0
    distance, via, order = np.empty(m), np.empty(m, np.int64), np.empty(m, np.int64)
    for start in range(first, n):
        if steps > STEPS:
            return start
        distance[:] = np.inf
        for j in range(m):
            order[j] = j  # the first `reached` of these are settled
        row, offset, reached = start, 0.0, 0
        while row >= 0:
            nearest, where = np.inf, -1
            for position in range(reached, m):
                j = order[position]
                through = offset + (cost[row, j] + prices[j])
                if through < distance[j]:
                    distance[j], via[j] = through, row
                if distance[j] < nearest or (distance[j] == nearest and owners[j] < 0):
                    nearest, where = distance[j], position
            if nearest == np.inf:
                return n
            column = order[where]
            order[where], order[reached] = order[reached], column
            reached += 1
            steps += m
            row = owners[column]
            if row >= 0:
                offset = nearest - (cost[row, column] + prices[column])
        for j in order[:reached]:
            prices[j] += nearest - distance[j]
        while column >= 0:
            row = via[column]
            owners[column] = row
            columns[row], column = column, columns[row]
    return n
