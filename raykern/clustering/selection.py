"""One entry to every way of choosing centres."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raykern.clustering.discrepancy import Discrepancy
from raykern.clustering.kmeans import kmeans_centers
from raykern.clustering.residual import residual_greedy
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import in_kernel_units, untuned_kernel
from raykern.parallel.pool import Pool

CENTER_METHODS = ("kmeans", "random", "greedy", "subset", "sharp", "residual")
GREEDY_METHODS, DISCREPANCY_METHODS = CENTER_METHODS[2:], CENTER_METHODS[2:5]


@dataclass(frozen=True)
class Centers:
    """`indices` is None where the centres are not rows of X."""

    centers: np.ndarray
    indices: np.ndarray | None
    converged: bool = True


@dataclass(frozen=True)
class Selector:
    method: str
    kernel: Kernel | str = "auto"
    batch_size: int | None = None
    start: ArrayLike = ()
    p: float = 2
    ridge: float = 0.0
    max_iter: int = 1000
    pool: Pool | None = None  # for the pass over all pairs of rows

    def __call__(
        self, X: np.ndarray, n: int, targets: np.ndarray | None, rng: np.random.Generator
    ) -> Centers:
        if self.method == "kmeans":
            return Centers(kmeans_centers(X, n, rng, thorough=True), None)
        if self.method == "random":
            indices = rng.choice(len(X), n, replace=False)
            return Centers(X[indices], indices)
        given = untuned_kernel(self.kernel, X)
        kernel, (points,) = in_kernel_units(given, X.astype(float, copy=False))
        if self.method == "residual":
            if targets is None:
                raise ValueError("The method 'residual' needs the targets y.")
            indices = residual_greedy(
                kernel, points, targets, n, self.batch_size, self.start, self.p, self.ridge
            )
            return Centers(X[indices], indices)
        discrepancy, converged = Discrepancy(kernel, points, self.pool), True
        indices = discrepancy.greedy(n, self.batch_size or 1, self.start)
        if self.method != "greedy":
            indices, converged = discrepancy.subset(indices, self.max_iter)
        if self.method != "sharp":
            return Centers(X[indices], indices, converged)
        moved, converged = discrepancy.sharp(points[indices], self.max_iter)
        return Centers(moved * given.in_own_units(X.shape[1])[1] + X.mean(axis=0), None, converged)

    def on_sample(
        self, X: np.ndarray, n: int, targets: np.ndarray | None, rng: np.random.Generator
    ) -> np.ndarray:
        """Centres from few enough rows that the quadratic methods stay quick."""
        rows = np.sort(rng.choice(len(X), min(len(X), max(16 * n, 2048)), replace=False))
        centred = None if targets is None else targets[rows] - targets[rows].mean(axis=0)
        return self(X[rows].astype(float), n, centred, rng).centers
