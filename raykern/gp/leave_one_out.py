"""Each row's error when it is predicted from the others, without a fit for each row."""

import numpy as np

from raykern.gp.dense import precision


def loo_errors(coef: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """coefᵢ / Pᵢᵢ, for P = G⁻¹ and coef = P y. The last axis of `coef` is that of the targets."""
    return coef / precisions[..., None]


def patch_errors(K: np.ndarray, ridges: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(m, t), for G = K + diag(ridges) and a mean that is fitted too."""
    P = precision(K, ridges)
    return loo_errors(P @ targets, P.diagonal())


def least_squares_errors(residuals: np.ndarray, leverages: np.ndarray) -> np.ndarray:
    """From any linear fit's residuals (n, t), and each row's share (n,) in its own fitted value."""
    return loo_errors(residuals, 1 - leverages)


def squared_errors_by_ridge(
    K: np.ndarray, targets: np.ndarray, counts: np.ndarray, ridges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Σᵢ weightsᵢ |errorᵢ|² with G = K + ridge / counts, for each ridge, by one eigensolve.

    It is infinite where G is too near singular to be solved at a cluster's size.
    """
    root = np.sqrt(counts)
    values, vectors = np.linalg.eigh(K * root[:, None] * root)
    shifted = values[:, None] + ridges  # (m, ridges)
    solvable = shifted[0] > 2e-13 * values[-1]
    reciprocals = 1 / np.where(solvable, shifted, 1.0)
    rotated = vectors.T @ (targets * root[:, None])
    coef = np.tensordot(vectors, reciprocals[:, :, None] * rotated[:, None, :], 1)
    errors = loo_errors(coef, root[:, None] * (vectors**2 @ reciprocals))
    return np.where(solvable, (errors**2 * weights[:, None, None]).sum(axis=(0, 2)), np.inf)
