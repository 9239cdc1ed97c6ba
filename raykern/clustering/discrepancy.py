"""The kernel discrepancy between samples, and the rows or points that keep it least.

d²(Y, X) = mean k(Y, Y) − 2 mean k(Y, X) + mean k(X, X), for points in length-scale units.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.linalg.gradients import gradient_product
from raykern.linalg.tiles import gram_product
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.parallel.threads import map_on_cores
from raykern.search.greedy import greedy_search

STRIP = 512  # a square tile of this side is 2 MB, and stays in cache
LEAST_TASKS = 16


def mean_similarity(kernel: Kernel, Z: np.ndarray, X: np.ndarray) -> np.ndarray:
    """meanⱼ k(z, xⱼ), (n,)."""
    weights, norms = np.full((len(X), 1), 1 / len(X)), squared_norms(X)
    strips = row_slices(len(Z), 1, STRIP)
    parts = map_on_cores(lambda rows: gram_product(kernel, Z[rows], X, weights, norms), strips)
    return np.concatenate(parts)[:, 0]


def self_similarity(kernel: Kernel, X: np.ndarray, pool: Pool | None = None) -> np.ndarray:
    """`mean_similarity(kernel, X, X)`, from one triangle of the Gram matrix."""
    count = min(-(-len(X) // STRIP), max(LEAST_TASKS, 2 * len(pool or ())))
    with sharing(pool, (kernel, X, count), "Comparing rows") as mapped:
        return np.sum(mapped(_strip_sums, range(count)), axis=0) / len(X)


def _strip_sums(shared: tuple[Kernel, np.ndarray, int], first: int) -> np.ndarray:
    """The share of every row's sum that lies in every `count`-th strip of the triangle."""
    kernel, X, count = shared
    norms, strips, total = squared_norms(X), list(row_slices(len(X), 1, STRIP)), np.zeros(len(X))
    for i in range(first, len(strips), count):
        for columns in strips[i:]:
            block = kernel.block(X[strips[i]], X[columns], norms[columns])
            total[strips[i]] += block @ np.ones(block.shape[1])
            if columns != strips[i]:
                total[columns] += np.ones(len(block)) @ block
    return total


def squared_discrepancy(kernel: Kernel, X: np.ndarray, Y: np.ndarray) -> float:
    within = self_similarity(kernel, X).mean() + self_similarity(kernel, Y).mean()
    return max(float(within - 2 * mean_similarity(kernel, X, Y).mean()), 0.0)


class Discrepancy:
    """Centres for X (N, d), in O(N) memory, after one O(N²) pass."""

    def __init__(self, kernel: Kernel, X: np.ndarray, pool: Pool | None = None):
        self._kernel, self._X, self._norms = kernel, X, squared_norms(X)
        self._means, diagonal = self_similarity(kernel, X, pool), kernel.diagonal(X)
        self._excess = (diagonal - diagonal[0]) / 2  # k(x, x) / 2, less a constant

    def _column(self, row: int) -> np.ndarray:
        return self._kernel.block(self._X[row : row + 1], self._X, self._norms)[0]

    def greedy(self, n: int, batch_size: int, start: ArrayLike) -> np.ndarray:
        """Each step adds the rows that lower d² most."""
        sums, counted = np.zeros(len(self._X)), 0

        def score(chosen: np.ndarray) -> np.ndarray:
            nonlocal counted
            for row in chosen[counted:]:
                sums[:] += self._column(row)
            counted = len(chosen)
            return self._means - (sums + self._excess) / (counted + 1)

        return greedy_search(score, n, batch_size=batch_size, start=start)

    def subset(self, chosen: np.ndarray, max_sweeps: int) -> tuple[np.ndarray, bool]:
        """Swap each centre for the best other row, until no swap lowers d²."""
        chosen, sums = chosen.copy(), np.zeros(len(self._X))
        for row in chosen:
            sums += self._column(row)
        for _ in range(max_sweeps):
            before = chosen.copy()
            for i, row in enumerate(before):
                sums -= self._column(row)
                scores = self._means - (sums + self._excess) / len(chosen)
                present, scores[chosen] = scores[row], -np.inf
                if scores.max() > present + 1e-14:
                    chosen[i] = scores.argmax()
                sums += self._column(chosen[i])
            if np.array_equal(chosen, before):
                return chosen, True
        return chosen, False

    def sharp(self, centers: np.ndarray, max_iter: int) -> tuple[np.ndarray, bool]:
        """Move the centres freely. L-BFGS on log d² is far quicker than line descent here."""
        kernel, X, (n, d) = self._kernel, self._X, centers.shape
        weights = np.concatenate([np.full(n, 1 / n), np.full(len(X), -1 / len(X))])[:, None]

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            Y = flat.reshape(n, d)
            within, between = mean_similarity(kernel, Y, Y), mean_similarity(kernel, Y, X)
            value = max(within.mean() - 2 * between.mean() + self._means.mean(), 0) + 1e-13
            gradient = 2 / n * gradient_product(kernel, Y, np.concatenate([Y, X]), weights)
            return np.log(value), gradient.ravel() / value

        options = {"maxiter": max_iter, "ftol": 1e-5, "gtol": 0}
        optimum = minimize(objective, centers.ravel(), jac=True, method="L-BFGS-B", options=options)
        return optimum.x.reshape(n, d), optimum.status != 1
