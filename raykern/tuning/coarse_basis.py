"""The functions of the coarse level, and its ridge."""

import numpy as np
from scipy.spatial.distance import cdist

from raykern.clustering.kmeans import kmeans_centers, subsample
from raykern.clustering.selection import Selector
from raykern.data.repeats import mean_by_slot
from raykern.kernels.base import Kernel
from raykern.linalg.least_squares import Basis, KernelBasis, PolynomialBasis, affine_axes
from raykern.parallel.machine import require_memory
from raykern.tuning.options import Options


def choose_basis(
    points: np.ndarray,
    targets: np.ndarray,
    kernel: Kernel,
    with_trend: bool,
    n_centers: int,
    options: Options,
    rng: np.random.Generator,
) -> Basis | None:
    """The coarse level's functions, from a sample of distinct points."""
    if options.coarse == "polynomial":
        return _polynomial_basis(points, options.degree)
    trend = affine_axes(points) if with_trend else None
    count = max(min(n_centers, len(points)), int(with_trend))
    if options.coarse is None or not count:
        return None
    require_memory(40 * count**2, f"A coarse level of {count:,} centres", "Lower n_centers.")
    if options.centers == "kmeans":
        centers = kmeans_centers(points, count, rng)
    else:
        centers = Selector(options.centers, max_iter=50).on_sample(points, count, targets, rng)
    if options.adds_class_means(n_centers, targets.shape[1]):
        centers = np.concatenate([centers, _class_means(points, targets)])
    length = 1.0
    if kernel.is_stationary:  # the clusters' kernel may be far narrower than the centres' spacing
        metric = "cityblock" if any(term.is_manhattan for term in kernel.terms()) else "euclidean"
        spacing = cdist(subsample(points, 32, rng), centers, metric).min(axis=1)
        length = max(1.0, 2 * float(np.median(spacing)))
    return KernelBasis(kernel, (centers / length).astype(points.dtype), length, trend)


def _class_means(points: np.ndarray, indicators: np.ndarray) -> np.ndarray:
    """Where classes are many, their means are far better centres than those of k-means."""
    labels = indicators.argmax(axis=1)
    present, slots = np.unique(labels, return_inverse=True)
    return mean_by_slot(points, slots)[0]


def _polynomial_basis(points: np.ndarray, degree: int) -> PolynomialBasis:
    """The highest degree, up to the one given, that leaves several rows for each term."""
    reach = np.maximum(points.max(axis=0), -points.min(axis=0)).astype(float)
    length = np.where(reach > 0, reach, 1.0)
    quadratic, linear = PolynomialBasis(2, length), PolynomialBasis(1, length)
    if degree == 2 and len(quadratic) <= min(len(points) // 10, 256):
        return quadratic
    return linear if len(linear) <= min(len(points) // 2, 4096) else PolynomialBasis(0, length)
