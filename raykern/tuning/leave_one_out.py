"""A patch's leave-one-out errors, and their derivatives. The patch's mean is fitted too."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.families import FAMILIES
from raykern.linalg import blas
from raykern.linalg.cholesky import float32_is_safe

DESCENT_KERNEL = FAMILIES["matern32"]  # between the roughest family and the smoothest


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


def precision(kernel: Kernel, points: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """P = G⁻¹ − G⁻¹1 1ᵀG⁻¹ / 1ᵀG⁻¹1 for G = K + diag(ridges). Row i's error is (Py)ᵢ / Pᵢᵢ."""
    K = kernel.block(points, points)
    for jitter in np.logspace(-12, 0, 7):
        G = K.T.copy("F")
        G[np.diag_indices(len(G))] += np.maximum(ridges, jitter)
        if blas.cholesky(G):
            break
    blas.invert_from_factor(G)
    P = np.where(np.tri(len(G), dtype=bool), G, G.T)
    sums = P.sum(axis=1)
    P -= np.outer(sums, sums / sums.sum())
    return P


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
    P = precision(DESCENT_KERNEL, points, ridge / counts)
    errors, diagonal = errors_of(P, targets), P.diagonal()[:, None]
    size = np.sqrt(weights @ (errors**2).sum(axis=1)) + 1e-12
    v = weights[:, None] * errors / (size * diagonal)
    a, by_target = errors * diagonal, P @ v
    root = P * np.sqrt((v * errors).sum(axis=1))
    by_gram = root @ root.T
    by_gram -= np.hstack([by_target, a]) @ np.hstack([a, by_target]).T / 2
    by_ridge = float(by_gram.diagonal() @ (ridge / counts))
    pull = by_gram * DESCENT_KERNEL.gradient_terms(points, points)[0].factors
    by_point = 2 * (pull.sum(axis=1)[:, None] * points - pull @ points)
    return LossGradient(errors, by_point.astype(float), by_target.astype(float), by_ridge)
