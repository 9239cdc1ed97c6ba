"""Compiled loops: the fast path of the built-in kernels, for points in length-scale units."""

from typing import NamedTuple

import numpy as np

from raykern.kernels.exponential import decay
from raykern.parallel.jit import jit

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
    if formula.manhattan:
        K = np.empty((len(X), len(Y)), X.dtype)
        _manhattan(X, Y, K, False)
    else:
        K = X @ Y.T
    norms = squared_norms(X), squared_norms(Y) if Y_norms is None else Y_norms
    _finish(formula, apply, K, X, Y, *norms, False, largest_exponent(K.itemsize))
    return K


def finish_triangle(formula: Formula, X: np.ndarray, K: np.ndarray) -> None:
    """K(X, X) below the diagonal of a column-major K, which holds X Xᵀ there unless `manhattan`."""
    if formula.manhattan:
        _manhattan(X, X, K.T, True)
    norms = squared_norms(X)
    _finish(formula, True, K.T, X, X, norms, norms, True, largest_exponent(K.itemsize))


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
    """Turn inner products, or L1 distances, into kernel values, a cached row at a time."""
    for i in range(len(X)):
        start = i + 1 if upper else 0
        row = K[i, start:]
        if not formula.manhattan:
            _squared_distances(row, X[i], Y[start:], X_norms[i], Y_norms[start:])
        if apply:
            profile(formula, row, K.dtype.type(cutoff))


@jit(fastmath=True)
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


@jit(fastmath={"contract", "nnan", "ninf", "nsz"})
def profile(formula: Formula, row: np.ndarray, cutoff: float) -> None:
    """row: distances → k."""
    real = row.dtype.type
    rate, a, b = real(formula.rate), real(formula.a), real(formula.b)
    if not formula.root:
        for j in range(len(row)):
            row[j] = decay(min(rate * abs(row[j]), cutoff))
        return
    for j in range(len(row)):
        s = min(np.sqrt(rate * abs(row[j])), cutoff)
        row[j] = (real(1) + s * (a + s * b)) * decay(s)


@jit(fastmath=True)
def _manhattan(X: np.ndarray, Y: np.ndarray, out: np.ndarray, upper: bool) -> None:
    """out[i, j] = |X[i] − Y[j]|₁, vectorised along j over a transposed strip of Y."""
    d, width = X.shape[1], 128
    padded = (d + 3) // 4 * 4
    strip = np.zeros((padded, width), X.dtype)
    x = np.zeros(padded, X.dtype)
    total = np.empty(width, X.dtype)
    for start in range(0, len(Y), width):
        count = min(width, len(Y) - start)
        for j in range(count):
            for k in range(d):
                strip[k, j] = Y[start + j, k]
        for i in range(start + count if upper else len(X)):
            for k in range(d):
                x[k] = X[i, k]
            total[:] = 0
            for k in range(0, padded, 4):
                a, b, c, e = x[k], x[k + 1], x[k + 2], x[k + 3]
                for j in range(count):
                    total[j] += (abs(a - strip[k, j]) + abs(b - strip[k + 1, j])) + (
                        abs(c - strip[k + 2, j]) + abs(e - strip[k + 3, j])
                    )
            for j in range(count):
                out[i, start + j] = total[j]
