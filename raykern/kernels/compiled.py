"""Compiled loops: the fast path of the built-in kernels, for points in length-scale units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raykern.kernels import lanes
from raykern.kernels.exponential import decay
from raykern.kernels.strips import QUERIES, WIDEST, as_strips, strip_distances
from raykern.parallel.jit import inner_jit, jit, read_only

# |x|² + |y|² − 2 x·y has lost three digits below this share of |x|² + |y|².
CANCELLATION = 1e-3


class Formula(NamedTuple):
    """k = (1 + a s + b s²) exp(−s), where s is rate × the distance, or the root of that.

    The distance is the L1 one if `manhattan`, and otherwise the squared Euclidean one.
    """

    rate: float
    root: bool = False
    a: float = 0.0
    b: float = 0.0
    manhattan: bool = False


def largest_exponent(itemsize: int) -> float:
    """Where exp(−x) is cut off: products of smaller entries are denormal, and very slow."""
    return 40.0 if itemsize == 4 else 340.0


def squared_norms(X: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", X, X)


def gram_block(
    formula: Formula, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None
) -> np.ndarray:
    """K(X, Y), (n, m), for row-major X (n, d) and Y (m, d) of one dtype."""
    return _block(formula, True, X, Y, Y_norms)


def distance_block(
    X: np.ndarray, Y: np.ndarray, manhattan: bool, Y_norms: np.ndarray | None = None
) -> np.ndarray:
    """L1 distances, or squared Euclidean ones, (n, m)."""
    return np.maximum(_block(Formula(1.0, manhattan=manhattan), False, X, Y, Y_norms), 0)


def _block(
    formula: Formula, apply: bool, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None
) -> np.ndarray:
    # To lay out a point costs about as much as its distances to as many others as it has columns.
    if formula.manhattan or X.shape[1] <= min(len(X), WIDEST):
        K = np.empty((len(X), len(Y)), np.result_type(X, Y))
        _from_strips(formula, apply, K, X, Y, False)
    else:
        K = X @ Y.T
        _from_products(formula, apply, K, X, Y, Y_norms, False)
    return K


def fill_triangle(
    formula: Formula, X: np.ndarray, K: np.ndarray, inner_products: Callable[..., None]
) -> None:
    """K(X, X) below the diagonal of a column-major K. `inner_products(X, K)` puts X Xᵀ there."""
    if formula.manhattan or X.shape[1] <= WIDEST:
        _from_strips(formula, True, K.T, X, X, True)
    else:
        inner_products(X, K)
        _from_products(formula, True, K.T, X, X, None, True)


def _from_strips(
    formula: Formula, apply: bool, K: np.ndarray, X: np.ndarray, Y: np.ndarray, upper: bool
) -> None:
    X = np.require(X, K.dtype, ["C", "W"])  # so that one compiled signature serves every caller
    _fill(formula, apply, K, X, as_strips(Y, K.dtype), upper, largest_exponent(K.itemsize))


def _from_products(
    formula: Formula,
    apply: bool,
    K: np.ndarray,
    X: np.ndarray,
    Y: np.ndarray,
    Y_norms: np.ndarray | None,
    upper: bool,
) -> None:
    arrays = X, Y, squared_norms(X), squared_norms(Y) if Y_norms is None else Y_norms
    inputs = (read_only(array, K.dtype) for array in arrays)
    _finish(formula, apply, K, *inputs, upper, largest_exponent(K.itemsize))


@jit()
def _fill(
    formula: Formula,
    apply: bool,
    K: np.ndarray,
    X: np.ndarray,
    strips: np.ndarray,
    upper: bool,
    cutoff: float,
) -> None:
    """Distances and then kernel values, a few cached rows at a time."""
    n, m = K.shape
    for first in range(0, n, QUERIES):
        last, start = min(first + QUERIES, n), first * upper
        strip_distances(formula.manhattan, X, first, last, strips, start, K)
        for i in range(first, last if apply else first):
            profile(formula, K, i * m + start, (i + 1) * m, cutoff)


@jit()
def _finish(
    formula: Formula,
    apply: bool,
    K: np.ndarray,
    X: np.ndarray,
    Y: np.ndarray,
    X_norms: np.ndarray,
    Y_norms: np.ndarray,
    upper: bool,
    cutoff: float,
) -> None:
    """Turn inner products into kernel values, a cached row at a time."""
    n, m = K.shape
    for i in range(n):
        start = (i + 1) * upper
        _squared_distances(K[i, start:], X[i], Y[start:], X_norms[i], Y_norms[start:])
        if apply:
            profile(formula, K, i * m + start, (i + 1) * m, cutoff)


@inner_jit(fastmath=True)
def _squared_distances(
    row: np.ndarray, x: np.ndarray, Y: np.ndarray, x_norm: float, Y_norms: np.ndarray
) -> None:
    """row: x·y → |x − y|². Close pairs are summed directly, so a repeated point gives 0."""
    share = row.dtype.type(CANCELLATION)
    close = 0
    for j in range(len(row)):
        size = x_norm + Y_norms[j]
        row[j] = size - row[j] - row[j]
        close += row[j] < share * size
    j = 0
    while close and j < len(row):
        if row[j] < share * (x_norm + Y_norms[j]):
            total = row.dtype.type(0)
            for k in range(len(x)):
                total += (x[k] - Y[j, k]) * (x[k] - Y[j, k])
            row[j] = total
            close -= 1
        j += 1


@inner_jit(fastmath=False)  # or it would take its caller's, and `decay` must round as written
def profile(formula: Formula, values: np.ndarray, start: int, stop: int, cutoff: float) -> None:
    """Distances → k, from `start` to `stop` in a contiguous array's memory."""
    rate, root, a, b, _ = formula
    for at in range(start, stop, lanes.BYTES // values.itemsize):
        s = rate * lanes.absolute(lanes.load_before(values, at, stop))
        if root:
            s = lanes.at_most(lanes.sqrt(s), cutoff)
            k = (1 + s * (a + s * b)) * decay(s)
        else:
            k = decay(lanes.at_most(s, cutoff))
        lanes.store_before(values, at, stop, k)
