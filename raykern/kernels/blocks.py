"""Gram blocks of points that are already centred and in units of the length scale."""

import numpy as np

from raykern.kernels.exponential import decay
from raykern.linalg import blas
from raykern.parallel.jit import jit

GAUSSIAN, MATERN12, MATERN32, MATERN52, L1 = range(5)
DISTANCE = 5  # no kernel: the squared distances themselves

# |x|² + |y|² − 2 x·y has lost three digits below this share of |x|² + |y|².
CANCELLATION = 1e-3


def largest_exponent(itemsize: int) -> float:
    """Where exp(−x) is cut off: products of smaller entries are denormal, and very slow."""
    return 40.0 if itemsize == 4 else 340.0


def gram_block(form: int, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray) -> np.ndarray:
    """K(X, Y), (n, m), for row-major X (n, d) and Y (m, d) of one dtype. Y_norms holds |y|²."""
    if form == L1:
        K = np.empty((len(X), len(Y)), X.dtype)
        _manhattan(X, Y, K, False)
    else:
        K = X @ Y.T
    _finish(form, K, X, Y, squared_norms(X), Y_norms, False, largest_exponent(K.itemsize))
    return K


def gram_triangle(form: int, X: np.ndarray, K: np.ndarray) -> None:
    """Write K(X, X) into the lower triangle of a column-major K, (n, n)."""
    if form == L1:
        _manhattan(X, X, K.T, True)
    else:
        blas.inner_products(X, K)
    norms = squared_norms(X)
    _finish(form, K.T, X, X, norms, norms, True, largest_exponent(K.itemsize))


def squared_norms(X: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", X, X)


@jit()
def _finish(
    form: int,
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
        if form != L1:
            _squared_distances(row, X[i], Y[start:], X_norms[i], Y_norms[start:])
        if form != DISTANCE:
            profile(form, row, K.dtype.type(cutoff))
        if upper:
            K[i, i] = 1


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
def profile(form: int, row: np.ndarray, cutoff: float) -> None:
    """row: r², or the L1 distance → k."""
    real = row.dtype.type
    if form in (GAUSSIAN, L1):
        rate = real(0.5 if form == GAUSSIAN else 1.0)
        for j in range(len(row)):
            row[j] = decay(min(rate * abs(row[j]), cutoff))
        return
    # Matérn: (1 + a s + b s²) exp(−s), with s = √(2ν) r.
    two_nu = real(2 * form - 1)
    a = real(form >= MATERN32)
    b = real(1 / 3 if form == MATERN52 else 0.0)
    for j in range(len(row)):
        s = min(np.sqrt(two_nu * abs(row[j])), cutoff)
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
