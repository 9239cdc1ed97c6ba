"""The coarse level: one small model of all the rows, whose residuals the clusters fit."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from raykern.clustering.kmeans import kmeans_centers, subsample
from raykern.clustering.selection import Selector
from raykern.kernels.base import Kernel
from raykern.linalg.cholesky import variance_of
from raykern.linalg.least_squares import (
    Basis,
    KernelBasis,
    PolynomialBasis,
    affine_axes,
    expand,
    solve_normal_equations,
)
from raykern.parallel.machine import require_memory
from raykern.tuning.options import Options

# With less, least squares swings wildly where the rows are sparse.
LEAST_RIDGE = 1e-4


@dataclass(frozen=True)
class CoarseModel:
    """x ↦ offset + Φ(x) coef. Without a basis it is the offset alone."""

    offset: np.ndarray
    basis: Basis | None
    coef: np.ndarray

    def predict(self, points: np.ndarray) -> np.ndarray:
        if self.basis is None:
            return np.tile(self.offset, (len(points), 1))
        return self.offset + expand(self.basis, self.coef, points)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """(n, t, d)."""
        if self.basis is None:
            return np.zeros((len(points), len(self.offset), points.shape[1]))
        return self.basis.gradient(points, self.coef)


def solve_coarse(
    offset: np.ndarray, basis: Basis | None, sums: np.ndarray, alpha: float
) -> CoarseModel:
    """From the `normal_equations` of the targets less their offset."""
    if basis is None:
        return CoarseModel(offset, None, np.empty((0, len(offset))))
    ridge = max(alpha, LEAST_RIDGE * variance_of(basis.penalty().diagonal()))
    return CoarseModel(offset, basis, solve_normal_equations(basis, sums, ridge)[0])


def choose_basis(
    points: np.ndarray,
    targets: np.ndarray,
    kernel: Kernel,
    with_trend: bool,
    n_clusters: int,
    options: Options,
    rng: np.random.Generator,
) -> Basis | None:
    """The coarse level's functions, from a sample of distinct points.

    A learnt metric is of what a linear trend leaves, so it comes `with_trend`.
    """
    if options.coarse == "polynomial":
        return _polynomial_basis(points, options.degree)
    trend = affine_axes(points) if with_trend else None
    count = max(options.center_count(len(points), n_clusters), int(with_trend))
    if options.coarse is None or not count:
        return None
    require_memory(40 * count**2, f"A coarse level of {count:,} centres", "Lower n_centers.")
    if options.centers == "kmeans":
        centers = kmeans_centers(points, count, rng)
    else:
        centers = Selector(options.centers, max_iter=50).on_sample(points, count, targets, rng)
    length = 1.0
    if kernel.is_stationary:  # the clusters' kernel may be far narrower than the centres' spacing
        metric = "cityblock" if any(term.is_manhattan for term in kernel.terms()) else "euclidean"
        spacing = cdist(subsample(points, 32, rng), centers, metric).min(axis=1)
        length = max(1.0, 2 * float(np.median(spacing)))
    return KernelBasis(kernel, (centers / length).astype(points.dtype), length, trend)


def _polynomial_basis(points: np.ndarray, degree: int) -> PolynomialBasis:
    """The highest degree, up to the one given, that leaves several rows for each term."""
    reach = np.maximum(points.max(axis=0), -points.min(axis=0)).astype(float)
    length = np.where(reach > 0, reach, 1.0)
    quadratic, linear = PolynomialBasis(2, length), PolynomialBasis(1, length)
    if degree == 2 and len(quadratic) <= min(len(points) // 10, 256):
        return quadratic
    return linear if len(linear) <= min(len(points) // 2, 4096) else PolynomialBasis(0, length)
