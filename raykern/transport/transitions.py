"""Transition matrices from the paper: Algorithm 5's Π, and Nadaraya-Watson."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raykern.columns.moments import principal_axes
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transition:
    forward: Product
    adjoint: Product
    converged: bool
    n_iter: int


def pi_transition(
    X: np.ndarray, Y: np.ndarray, indices: np.ndarray, tolerance: float, max_iter: int
) -> Transition:
    """Π = the permutation + U Yᵀ, by the steps Π += t R Yᵀ on R = X − Π Y, for centred clouds.

    In the eigenvectors of YᵀY a step only shrinks each column of R, so it costs O(d).
    """
    values, vectors = principal_axes(Y, 1e-12)
    start = (X - Y[indices]) @ vectors
    energy, left, taken, done = squared_norms(start.T), np.ones(len(values)), 0 * values, 0
    while (unmet := energy @ left**2 > tolerance**2 * energy.sum()) and done < max_iter:
        step = (energy * left**2) @ values / ((energy * left**2) @ values**2)
        taken, left, done = taken + step * left, left * (1 - step * values), done + 1
    U, inverse = start * taken @ vectors.T, np.argsort(indices)
    return Transition(
        lambda g: g[indices] + U @ (Y.T @ g), lambda f: f[inverse] + Y @ (U.T @ f), not unmet, done
    )


def nadaraya_watson(
    kernel: Kernel, X: np.ndarray, Y: np.ndarray, tolerance: float, max_iter: int
) -> Transition:
    """diag(u) (K(X, X) ∘ K(Y, Y)) diag(u), with u by proportional fitting, for paired rows."""
    X_norms, Y_norms = squared_norms(X), squared_norms(Y)

    def product(g: np.ndarray) -> np.ndarray:
        def strip(rows: slice) -> np.ndarray:
            return kernel.block(X[rows], X, X_norms) * kernel.block(Y[rows], Y, Y_norms) @ g

        return np.concatenate(map_on_cores(strip, row_slices(len(X), 8 * len(X), 2 << 20)))

    # The diagonal is one, so no sum can vanish, however narrow the kernel.
    u, done = np.ones((len(X), 1)), 0
    while (unmet := np.abs((sums := u * product(u)) - 1).max() > tolerance) and done < max_iter:
        u, done = u / sums ** (2 / 3 if done else 1 / 2), done + 1

    def apply(g: np.ndarray) -> np.ndarray:
        return u * product(u * g)

    return Transition(apply, apply, not unmet, done)


def best_width(kernel: Kernel, X: np.ndarray, Y: np.ndarray) -> float:
    """The multiple of the length scale at which P Y is nearest to X, as a martingale's would be."""
    X, Y = (cloud[:: len(cloud) // 1024 + 1] - cloud.mean(axis=0) for cloud in (X, Y))

    def miss(width: float) -> float:
        return ((X - nadaraya_watson(kernel, X / width, Y / width, 1e-2, 20).forward(Y)) ** 2).sum()

    return min((2 ** (-k / 2) for k in range(10)), key=miss)
