"""Rows of an assignment's cost matrix, computed when they are needed."""

from typing import NamedTuple

import numpy as np

from raykern.kernels.blocks import L1, profile, squared_norms
from raykern.parallel.jit import jit

SQUARED, STORED = -1, -2  # beside the kernels' forms, whose cost is 2 − 2k
BLAS_FROM = 9  # columns
CACHE_BYTES = 256 << 20


class Costs(NamedTuple):
    form: int
    X: np.ndarray  # (n, d), or the matrix itself if it is STORED
    Y_columns: np.ndarray  # (d, n)
    Y_norms: np.ndarray


def costs_between(form: int, X: np.ndarray, Y: np.ndarray) -> Costs:
    """For points near the origin. Copies, so that one compiled signature serves every caller."""
    return Costs(
        form, np.array(X, float, order="C"), np.array(Y.T, float, order="C"), squared_norms(Y)
    )


def whole_matrix(costs: Costs) -> np.ndarray:
    matrix = np.empty((len(costs.X), len(costs.Y_norms)))
    cost_rows(costs, np.arange(len(matrix)), matrix)
    return matrix


def cached_if_small(costs: Costs) -> Costs:
    """Wide points' costs are dear to recompute, so they are kept if a fixed budget holds them."""
    wide, size = len(costs.Y_columns) >= BLAS_FROM, 8 * len(costs.X) ** 2
    return stored_costs(whole_matrix(costs)) if wide and size <= CACHE_BYTES else costs


def stored_costs(matrix: np.ndarray) -> Costs:
    return Costs(STORED, matrix, np.empty((0, 0)), np.empty(0))


def pair_costs(form: int, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """c(X[i], Y[i]), (n,)."""
    values = np.abs(X - Y).sum(axis=1) if form == L1 else squared_norms(X - Y)
    if form != SQUARED:
        _discrepancy(form, values)
    return values


@jit()
def _discrepancy(form: int, distances: np.ndarray) -> None:
    profile(form, distances, 340.0)
    for j in range(len(distances)):
        distances[j] = 2 - 2 * distances[j]


@jit()
def uses_blas(costs: Costs) -> bool:
    return len(costs.Y_columns) >= BLAS_FROM and costs.form != L1


@jit(fastmath={"contract", "reassoc", "nsz"})
def cost_rows(costs: Costs, rows: np.ndarray, out: np.ndarray) -> None:
    """out[r, j] = c(rows[r], j)."""
    form, X, Y_columns, Y_norms = costs
    if uses_blas(costs):
        np.dot(X[rows], Y_columns, out)
    for r in range(len(rows)):
        x, row = X[rows[r]], out[r]
        if uses_blas(costs):
            norm = np.dot(x, x)
            for j in range(len(row)):
                row[j] = norm + Y_norms[j] - 2 * row[j]
        elif form == L1:
            row[:] = 0
            for k in range(len(x)):
                value = x[k]
                for j in range(len(row)):
                    row[j] += abs(value - Y_columns[k, j])
        else:
            _squared_distances(x, Y_columns, row)
        if form >= 0:
            _discrepancy(form, row)


@jit(fastmath=True)
def _squared_distances(x: np.ndarray, Y_columns: np.ndarray, row: np.ndarray) -> None:
    """Two coordinates a pass, after a single one if their number is odd."""
    odd = len(x) % 2
    first, second, weight = x[0], x[1 - odd], 1.0 - odd
    for j in range(len(row)):
        row[j] = (first - Y_columns[0, j]) ** 2 + weight * (second - Y_columns[1 - odd, j]) ** 2
    for k in range(2 - odd, len(x), 2):
        first, second = x[k], x[k + 1]
        for j in range(len(row)):
            row[j] += (first - Y_columns[k, j]) ** 2 + (second - Y_columns[k + 1, j]) ** 2
