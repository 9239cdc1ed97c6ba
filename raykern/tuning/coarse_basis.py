"""The functions of the coarse level, and its ridge."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from raykern.clustering.kmeans import center_costs, kmeans_centers, subsample
from raykern.clustering.selection import Selector
from raykern.columns.moments import column_sizes, root_mean_square
from raykern.data.repeats import mean_by_slot
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.linalg.least_squares import Basis, KernelBasis, PolynomialBasis, affine_axes
from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import require_memory
from raykern.tuning.candidates import Candidate
from raykern.tuning.options import Options

NOISE_ROWS = 1 << 16
ROWS_PER_VARIANCE = 1000  # which give even a skewed noise's to about a tenth
QUIETEST = 0.03  # of the mean variance; rows without noise would bend the fit to their needs alone


def choose_basis(
    points: np.ndarray,
    targets: np.ndarray,
    kernel: Kernel,
    candidate: Candidate,
    n_centers: int,
    options: Options,
    rng: np.random.Generator,
) -> Basis | None:
    """The coarse level's functions, from a sample of distinct points."""
    if options.coarse == "polynomial":
        return _polynomial_basis(points, options.degree)
    trend = affine_axes(points) if candidate.trend else None
    count = max(min(n_centers, len(points)), int(candidate.trend))
    if options.coarse is None or not count:
        return None
    require_memory(40 * count**2, f"A coarse level of {count:,} centres", "Lower n_centers.")
    if options.centers == "kmeans":
        centers = kmeans_centers(points, count, rng)
    else:
        centers = Selector(options.centers, max_iter=50).on_sample(points, count, targets, rng)
    if options.adds_class_means(n_centers, targets.shape[1]):
        centers = np.concatenate([centers, _class_means(points, targets)])
    if candidate.pooled:
        some = slice(None, None, len(points) // NOISE_ROWS + 1)
        precisions = noise_precisions(points[some], targets[some], centers)[0]
        return KernelBasis(kernel, centers.astype(points.dtype), 1.0, trend, precisions)
    length = 1.0
    if kernel.is_stationary:  # the clusters' kernel may be far narrower than the centres' spacing
        metric = "cityblock" if any(term.is_manhattan for term in kernel.terms()) else "euclidean"
        spacing = cdist(subsample(points, 32, rng), centers, metric).min(axis=1)
        length = max(1.0, 2 * float(np.median(spacing)))
    return KernelBasis(kernel, (centers / length).astype(points.dtype), length, trend)


def noise_precisions(
    points: np.ndarray, targets: np.ndarray, centers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each centre, the targets' mean variance within cells over that in the cells near it.
    Also each row's cell. A payoff's noise, for one, varies many times over."""
    tree, count = KDTree(centers), len(centers)
    parts = row_slices(len(points), 8 * count)
    cells = np.concatenate([center_costs(points[at], centers).argmin(axis=1) for at in parts])
    present, slots = np.unique(cells, return_inverse=True)
    means, sizes = mean_by_slot(targets, slots)
    scatter = targets - means[slots]
    scatter /= column_sizes(root_mean_square(scatter, None)[None])
    squares = np.bincount(cells, squared_norms(scatter), count)
    freedom = np.bincount(present, sizes - 1, count)
    n_near = int(np.clip(ROWS_PER_VARIANCE * count / len(points), 1, count))
    near = tree.query(centers, np.arange(n_near) + 1)[1]
    variances = (squares[near].sum(axis=1) + 1) / (freedom[near].sum(axis=1) + 1)
    return 1 / np.maximum(variances / variances[cells].mean(), QUIETEST), cells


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
