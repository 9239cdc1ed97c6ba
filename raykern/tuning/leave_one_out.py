"""A patch's leave-one-out errors, and their derivatives. The patch's mean is fitted too."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.compiled import distance_block, largest_exponent
from raykern.linalg import blas
from raykern.linalg.cholesky import float32_is_safe
from raykern.parallel.jit import jit


@dataclass(frozen=True)
class LossGradient:
    """The errors (m, t), and the derivatives of L = √(Σᵢ weightsᵢ |errorsᵢ|²)."""

    errors: np.ndarray
    points: np.ndarray  # (m, k)
    targets: np.ndarray  # (m, t)
    log_ridge: float


def in_fastest_dtype(ridge: float, points: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """The arrays in float32, if the ridge makes that safe."""
    dtype = np.float32 if float32_is_safe(points, ridge) else np.float64
    return [array.astype(dtype, copy=False) for array in (points, *others)]


def cholesky_with_ridge(K: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """The factor of G = K + diag(ridges) below the diagonal, with more ridge if G is singular."""
    for jitter in np.logspace(-12, 0, 7):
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


def errors_of(P: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return P @ targets / P.diagonal()[:, None]


def loss_gradient(
    points: np.ndarray, targets: np.ndarray, counts: np.ndarray, weights: np.ndarray, ridge: float
) -> LossGradient:
    """Under Matérn 3/2, for centred points (m, k) that each stand for `counts` rows.

    With a = Py, e = a / diag P and v = weights e / (L diag P),
    ∂L/∂G = P diag(v·e) P − (Pv aᵀ + a vᵀP) / 2 and ∂L/∂y = Pv.
    The root lets a noisy patch count for more than a quiet one, but not drown it.
    """
    points, targets, counts, weights = in_fastest_dtype(
        ridge / counts.max(), points, targets, counts, weights
    )
    K, decay = _matern32(points)
    P = precision(K, ridge / counts)
    errors, diagonal = errors_of(P, targets), P.diagonal()[:, None]
    size = np.sqrt(weights @ (errors**2).sum(axis=1)) + 1e-12
    v = weights[:, None] * errors / (size * diagonal)
    a, by_target = errors * diagonal, P @ v
    P *= np.sqrt((v * errors).sum(axis=1))
    by_gram = np.matmul(P, P.T, out=K)
    blas.subtract_product(np.hstack([by_target, a]), np.hstack([a, by_target]) / 2, by_gram.T)
    by_ridge = float(by_gram.diagonal() @ (ridge / counts))
    by_gram *= decay
    by_point = -3 * by_points(by_gram, points)
    return LossGradient(errors, by_point.astype(float), by_target.astype(float), by_ridge)


def _matern32(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K = (1 + s) exp(−s), and exp(−s) = −k′(r) / 3r. In place, for a descent's speed."""
    s = distance_block(3**0.5 * points, 3**0.5 * points, False)
    np.minimum(np.sqrt(s, out=s), largest_exponent(s.itemsize), out=s)
    decay = np.negative(s)
    np.exp(decay, out=decay)
    s += 1
    s *= decay
    return s, decay
