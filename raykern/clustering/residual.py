"""Centres chosen where the interpolant on the earlier ones errs most."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from raykern.kernels.blocks import gram_block, squared_norms
from raykern.kernels.machine import require_memory
from raykern.search.greedy import greedy_search


def residual_greedy(
    form: int,
    X: np.ndarray,
    targets: np.ndarray,
    n: int,
    batch_size: int,
    start: ArrayLike = (),
    p: float = 2,
    ridge: float = 0.0,
) -> np.ndarray:
    """n rows of X (N, d), by the p-norm of their error on the targets (N, t).

    Each batch adds a block of columns to a Cholesky factor of K(X, X), so the whole costs O(N n²).
    """
    require_memory(
        8 * n * len(X), f"Choosing {n:,} of {len(X):,} rows by residual", "Use 'kmeans'."
    )
    factor, errors, norms, done = np.empty((n, len(X))), targets.astype(float), squared_norms(X), 0

    def score(chosen: np.ndarray) -> np.ndarray:
        nonlocal done
        new = chosen[done:]
        if len(new):
            rest = gram_block(form, X[new], X, norms) - factor[:done, new].T @ factor[:done]
            # The floor lets a batch hold two rows that the kernel cannot tell apart.
            L = np.linalg.cholesky(rest[:, new] + max(ridge, 1e-9) * np.eye(len(new)))
            factor[done : len(chosen)] = solve_triangular(L, rest, lower=True, check_finite=False)
            errors[:] -= factor[done : len(chosen)].T @ solve_triangular(L, errors[new], lower=True)
            done = len(chosen)
        return np.linalg.norm(errors, ord=p, axis=1)

    return greedy_search(score, n, batch_size=batch_size, start=start)
