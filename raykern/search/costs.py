"""Rows of an assignment's cost matrix, computed when they are needed.

A cost is a kernel's discrepancy, k(x, x) + k(y, y) − 2 k(x, y), or without a kernel |x − y|².
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from raykern.kernels.base import GradientTerm, Kernel
from raykern.kernels.compiled import Formula, largest_exponent, profile, squared_norms
from raykern.parallel.chunks import row_slices
from raykern.parallel.jit import inner_jit, jit
from raykern.parallel.machine import require_memory

BLAS_FROM = 9  # columns; for fewer, a direct loop beats a matrix product
CACHE_BYTES = 256 << 20
_CUTOFF = largest_exponent(8)
# Of |x|²: inner products leave a smaller squared distance too few digits for its square root.
NEAR = 1e-6


class Distance(Kernel):
    """The energy kernel −|x − y| / 2, whose discrepancy is the Euclidean distance."""

    is_stationary = True

    def block(self, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None = None) -> np.ndarray:
        return -cdist(X, Y) / 2

    def paired(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return -np.sqrt(squared_norms(X - Y)) / 2

    def diagonal(self, X: np.ndarray) -> np.ndarray:
        return np.zeros(len(X))

    def gradient_terms(self, Z: np.ndarray, X: np.ndarray) -> list[GradientTerm]:
        raise TypeError("The distance has no gradient where two points meet.")


def is_distance(kernel: Kernel | None) -> bool:
    """Whether its cost is the Euclidean distance, or the square of that."""
    return kernel is None or isinstance(kernel, Distance)


def is_compiled(kernel: Kernel | None) -> bool:
    """Whether the loops compute its costs. Those of any other kernel are stored."""
    return kernel is None or isinstance(kernel, Distance) or kernel.formula is not None


class Costs(NamedTuple):
    X: np.ndarray  # (n, d), or the matrix itself if it is stored
    Y_columns: np.ndarray  # (d, n)
    Y_norms: np.ndarray
    is_stored: bool = False
    has_kernel: bool = False
    formula: Formula = Formula(1.0)
    is_root: bool = False  # of the squared distance


def costs_between(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> Costs:
    """For points near the origin. Copies, so that one compiled signature serves every caller."""
    arrays = np.array(X, float, order="C"), np.array(Y.T, float, order="C"), squared_norms(Y)
    if kernel is None or isinstance(kernel, Distance):
        return Costs(*arrays, is_root=kernel is not None)
    if kernel.formula is not None:
        return Costs(*arrays, has_kernel=True, formula=kernel.formula)
    task = f"An exact matching of {len(X):,} rows under the kernel {kernel!r}"
    require_memory(24 * len(X) * len(Y), task, "Use method='multiscale'.")
    matrix = kernel.diagonal(X)[:, None] - 2 * kernel.block(X, Y) + kernel.diagonal(Y)
    return stored_costs(np.maximum(matrix, 0, out=matrix))


def whole_matrix(costs: Costs) -> np.ndarray:
    if costs.is_stored:
        return costs.X
    matrix = np.empty((len(costs.X), len(costs.Y_norms)))
    cost_rows(costs, np.arange(len(matrix)), matrix)
    return matrix


def cached_if_small(costs: Costs) -> Costs:
    """Wide points' costs are dear to recompute, so they are kept if a fixed budget holds them."""
    wide, size = len(costs.Y_columns) >= BLAS_FROM, 8 * len(costs.X) ** 2
    return stored_costs(whole_matrix(costs)) if wide and size <= CACHE_BYTES else costs


def stored_costs(matrix: np.ndarray) -> Costs:
    return Costs(matrix, np.empty((0, 0)), np.empty(0), is_stored=True)


def pair_costs(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """c(X[i], Y[i]), (n,)."""
    if kernel is None:
        return squared_norms(X - Y)
    return kernel.diagonal(X) + kernel.diagonal(Y) - 2 * kernel.paired(X, Y)


def indexed_costs(
    kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """c(X[rows[i]], Y[columns[i]]), without a copy of all those points."""
    parts = row_slices(len(rows), 8 * X.shape[1])
    return np.concatenate([pair_costs(kernel, X[rows[at]], Y[columns[at]]) for at in parts])


@jit()
def uses_blas(costs: Costs) -> bool:
    return len(costs.Y_columns) >= BLAS_FROM and not costs.formula.manhattan


@jit(fastmath={"contract", "reassoc", "nsz"})
def cost_rows(costs: Costs, rows: np.ndarray, out: np.ndarray) -> None:
    """out[r, j] = c(rows[r], j)."""
    X, Y_columns, Y_norms, _, has_kernel, formula, is_root = costs
    if uses_blas(costs):
        np.dot(X[rows], Y_columns, out)
    for r in range(len(rows)):
        x, row = X[rows[r]], out[r]
        if uses_blas(costs):
            norm = np.dot(x, x)
            for j in range(len(row)):
                row[j] = norm + Y_norms[j] - 2 * row[j]
            if is_root:
                _mend_near(x, Y_columns, row, NEAR * norm)
        elif formula.manhattan:
            row[:] = 0
            for k in range(len(x)):
                value = x[k]
                for j in range(len(row)):
                    row[j] += abs(value - Y_columns[k, j])
        else:
            _squared_distances(x, Y_columns, row)
        if has_kernel:
            profile(formula, out, r * len(row), (r + 1) * len(row), _CUTOFF)
            for j in range(len(row)):
                row[j] = 2 - 2 * row[j]
        if is_root:
            _take_roots(row)


@inner_jit(fastmath=True)
def _take_roots(row: np.ndarray) -> None:
    for j in range(len(row)):
        row[j] = np.sqrt(row[j])


@inner_jit(fastmath=True)
def _mend_near(x: np.ndarray, Y_columns: np.ndarray, row: np.ndarray, limit: float) -> None:
    count = 0
    for j in range(len(row)):
        count += row[j] <= limit
    for j in range(len(row) if count else 0):
        if row[j] <= limit:
            row[j] = 0.0
            for k in range(len(x)):
                row[j] += (x[k] - Y_columns[k, j]) ** 2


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
