"""Whole inverses of G = K + diag(ridges), for the small sets of rows on which tuning searches."""

import numpy as np

from raykern.linalg import blas
from raykern.linalg.cholesky import float32_is_safe
from raykern.parallel.jit import jit


def in_fastest_dtype(ridge: float, points: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """The arrays in float32, if the ridge makes that safe."""
    dtype = np.float32 if float32_is_safe(points, ridge) else np.float64
    return [array.astype(dtype, copy=False) for array in (points, *others)]


def cholesky_with_ridge(K: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """The factor of G = K + diag(ridges) below the diagonal, with more ridge if G is singular."""
    for jitter in np.logspace(-14, 0, 8):
        G = K.T.copy("F")
        G.T.reshape(-1)[:: len(G) + 1] += np.maximum(ridges, jitter)
        if blas.cholesky(G):
            break
    return G


def inverse(K: np.ndarray, ridges: np.ndarray) -> tuple[np.ndarray, float]:
    """G⁻¹ and log det G."""
    G = cholesky_with_ridge(K, ridges)
    log_determinant = 2 * float(np.log(G.diagonal()).sum())
    blas.invert_from_factor(G)
    _mirror(G.T)
    return G.T, log_determinant


@jit()
def _mirror(A: np.ndarray) -> None:
    """Copy the upper triangle to the lower."""
    for i in range(len(A)):
        for j in range(i):
            A[i, j] = A[j, i]


def precision(K: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """P = G⁻¹ − G⁻¹1 1ᵀG⁻¹ / 1ᵀG⁻¹1 for G = K + diag(ridges). Row i's error is (Py)ᵢ / Pᵢᵢ."""
    P = inverse(K, ridges)[0]
    sums = P.sum(axis=1)
    blas.subtract_product(sums[:, None], (sums / sums.sum())[:, None], P.T)
    return P


def by_points(pull: np.ndarray, points: np.ndarray) -> np.ndarray:
    """∂L/∂points, from the symmetric pull = ∂L/∂G × k′(r) / r."""
    return 2 * (pull.sum(axis=1)[:, None] * points - pull @ points)
