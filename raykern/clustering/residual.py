"""Centres chosen where the interpolant on the earlier ones errs most."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from raykern.columns.moments import column_sizes
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.linalg.cholesky import variance_of
from raykern.parallel.machine import require_memory
from raykern.search.greedy import greedy_search


def residual_greedy(
    kernel: Kernel,
    X: np.ndarray,
    targets: np.ndarray,
    n: int,
    batch_size: int | None,
    start: ArrayLike = (),
    p: float = 2,
    ridge: float = 0.0,
) -> np.ndarray:
    """n rows of X (N, d), by the p-norm of their error on the targets (N, t).

    Each batch adds a block of columns to a Cholesky factor of K(X, X), so the whole costs O(N n²).
    One row at a time would read the whole factor for every centre. So by default a batch is
    n / 128 rows, which are picked one at a time from a shortlist of the worst.
    """
    # The ridge lets a batch hold two rows that the kernel cannot tell apart.
    ridge = max(ridge, 1e-9 * variance_of(kernel.diagonal(X)))
    size = batch_size or max(1, n // 128)
    task = f"Choosing {n:,} of {len(X):,} rows by residual"
    require_memory(8 * n * len(X), task, "Use 'kmeans'.")
    factor, errors, norms, done = np.empty((n, len(X))), targets.astype(float), squared_norms(X), 0

    def score(chosen: np.ndarray) -> np.ndarray:
        nonlocal done
        new = chosen[done:]
        if len(new):
            rest = kernel.block(X[new], X, norms) - factor[:done, new].T @ factor[:done]
            L = np.linalg.cholesky(rest[:, new] + ridge * np.eye(len(new)))
            factor[done : len(chosen)] = solve_triangular(L, rest, lower=True, check_finite=False)
            errors[:] -= factor[done : len(chosen)].T @ solve_triangular(L, errors[new], lower=True)
            done = len(chosen)
        scores = _norms(errors, p)
        if batch_size is None and size > 1:
            scores[chosen] = -1
            worst = np.argsort(-scores)[: min(16 * size, len(X) - done)]
            known = factor[:done, worst]
            rest = kernel.block(X[worst], X[worst], norms[worst]) - known.T @ known
            picks = _one_at_a_time(rest, errors[worst], min(size, len(worst)), p, ridge)
            scores[:], scores[worst[picks]] = 0, np.arange(len(picks), 0, -1)
        return scores

    return greedy_search(score, n, batch_size=size, start=start)


def _one_at_a_time(
    K: np.ndarray, errors: np.ndarray, count: int, p: float, ridge: float
) -> list[int]:
    """Greedy picks by elimination, in place, on what earlier centres leave of K and the targets."""
    picks: list[int] = []
    for _ in range(count):
        scores = _norms(errors, p)
        scores[picks] = -1
        picks.append(j := int(scores.argmax()))
        column = K[j] / (max(K[j, j], 0) + ridge)
        errors -= np.outer(column, errors[j])
        K -= np.outer(column, K[j])
    return picks


def _norms(errors: np.ndarray, p: float) -> np.ndarray:
    """Of each row. A high power of its errors themselves would overflow, or vanish."""
    sizes = column_sizes(errors.T)
    return sizes * np.linalg.norm(errors / sizes[:, None], ord=p, axis=1)
