"""Match clouds of unequal dimension: make the interpolant from one to the other smooth."""

import numpy as np
from scipy.spatial import cKDTree

from raykern.kernels.compiled import squared_norms
from raykern.kernels.stationary import Matern
from raykern.parallel.jit import jit

MOST_AXES = 32  # beyond this, distances between rows are all alike


def leading_axes(Y: np.ndarray, count: int) -> np.ndarray:
    """Y about its mean on its `count` widest directions, (n, count); zeros if it has fewer."""
    Y = Y - Y.mean(axis=0)
    sample = Y[:: len(Y) // 2048 + 1]
    # `principal_axes` would decompose a (d, d) matrix, which is slow if rows are fewer than d.
    axes = np.linalg.svd(sample, full_matrices=False)[2][:count]
    return np.pad(Y @ axes.T, [(0, 0), (0, count - len(axes))])


def roughness_matrix(X: np.ndarray) -> np.ndarray:
    """A = ∇ᵀ∇, (n, n), so that ⟨A, Y Yᵀ⟩ is the squared gradient of the interpolant of Y.

    The gradient is taken at the rows and halfway to their neighbours: at the rows alone, a zigzag
    would look flat.
    """
    distances, neighbours = cKDTree(X).query(X, 2)
    X = (X - X.mean(axis=0)) / (4 * distances[:, 1].mean() or 1.0)
    Z = np.concatenate([X, (X + X[neighbours[:, 1]]) / 2])
    # Σᵢ Sᵢₐ Sᵢᵦ (zᵢ − xₐ)·(zᵢ − xᵦ), expanded so that its cost is the same in any dimension.
    S = Matern().gradient_terms(Z, X)[0].factors
    crossed = (S * (Z @ X.T - squared_norms(Z)[:, None] / 2)).T @ S
    energy = S.T @ S * (X @ X.T) - crossed - crossed.T
    inverse = np.linalg.inv(Matern().block(X, X) + 1e-3 * np.eye(len(X)))
    inverse -= inverse.mean(axis=1, keepdims=True)  # the mean is taken off before interpolating
    return inverse.T @ energy @ inverse


def smoothest_order(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """σ by swap descent on ⟨A, (Y∘σ)(Y∘σ)ᵀ⟩, from the identity."""
    if len(X) < 3:
        return np.arange(len(X))
    A, Y = roughness_matrix(X), Y - Y.mean(axis=0)
    return _quadratic_swaps(A, Y, A @ Y, 1e-9 * np.trace(A) * Y.var() / len(A))


@jit(fastmath=True)
def _quadratic_swaps(A: np.ndarray, Y: np.ndarray, AY: np.ndarray, least_gain: float) -> np.ndarray:
    """With δ = yⱼ − yᵢ, a swap adds 2 δ·(AYᵢ − AYⱼ) + |δ|² (Aᵢᵢ + Aⱼⱼ − 2 Aᵢⱼ) to the cost."""
    n, d = Y.shape
    order, swapped = np.arange(n), True
    while swapped:
        swapped = False
        for i in range(n):
            for j in range(i + 1, n):
                stiffness, change = A[i, i] + A[j, j] - 2 * A[i, j], 0.0
                for k in range(d):
                    delta = Y[j, k] - Y[i, k]
                    change += delta * (2 * (AY[i, k] - AY[j, k]) + delta * stiffness)
                if change < -least_gain:
                    for row in range(n):
                        for k in range(d):
                            AY[row, k] += (A[i, row] - A[j, row]) * (Y[j, k] - Y[i, k])
                    for k in range(d):
                        Y[i, k], Y[j, k] = Y[j, k], Y[i, k]
                    order[i], order[j], swapped = order[j], order[i], True
    return order
