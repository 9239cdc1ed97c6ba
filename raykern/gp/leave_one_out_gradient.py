"""The derivatives of a patch's leave-one-out error. The patch's mean is fitted too."""

from dataclasses import dataclass

import numpy as np

from raykern.gp.dense import by_points, in_fastest_dtype, precision
from raykern.gp.leave_one_out import loo_errors
from raykern.kernels.compiled import distance_block, largest_exponent
from raykern.linalg import blas


@dataclass(frozen=True)
class LossGradient:
    """The errors (m, t), and the derivatives of L = √(Σᵢ weightsᵢ |errorsᵢ|²)."""

    errors: np.ndarray
    points: np.ndarray  # (m, k)
    targets: np.ndarray  # (m, t)
    log_ridge: float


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
    errors, diagonal = loo_errors(P @ targets, P.diagonal()), P.diagonal()[:, None]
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
