"""k-means centres, plain or for clusters of given sizes."""

import numpy as np

from raykern.clustering.balance import balanced_assignment, rescale_sizes
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.parallel.chunks import row_slices, rows_at
from raykern.parallel.jit import jit, read_only


def center_costs(
    points: np.ndarray, centers: np.ndarray, kernel: Kernel | None = None
) -> np.ndarray:
    """|x − c|² in float64, or a kernel's discrepancy, (n, k), less a constant for each row."""
    if kernel is not None:
        diagonal = kernel.diagonal(centers)
        return diagonal - diagonal[0] - 2 * kernel.block(points, centers)
    slopes, offsets = cost_planes(centers)
    cost = np.empty((len(points), len(centers)))
    for rows in row_slices(len(points), 8 * points.shape[1], 1 << 19):
        np.matmul(points[rows].astype(float, copy=False), slopes.T, out=cost[rows])
    cost += offsets
    return cost


def cost_planes(centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (k, d) and offsets (k,) of |x − c|² − |x − the centres' mean|², which is linear."""
    origin = centers.mean(axis=0, dtype=float)
    apart = centers - origin
    return -2 * apart, squared_norms(apart) + 2 * apart @ origin


def cluster_means(points: np.ndarray, labels: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """The mean of each cluster, (k, d). An empty one keeps its row of `fallback`."""
    sums, counts = np.zeros(fallback.shape), np.bincount(labels, minlength=len(fallback))[:, None]
    _add_by_label(read_only(points), labels, sums)
    return np.divide(sums, counts, out=fallback.astype(float), where=counts > 0)


@jit()
def _add_by_label(points: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(points)):
        for k in range(points.shape[1]):
            sums[labels[i], k] += points[i, k]


def subsample(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    if len(points) <= count:
        return points
    return rows_at(points, np.sort(rng.choice(len(points), count, replace=False)))


def random_centers(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    return points[rng.choice(len(points), k, replace=False)].astype(float)


def spread_centers(points: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Greedy k-means++: each centre is the best of a few rows drawn by squared distance."""
    norms = squared_norms(points)
    nearest, chosen = np.full(len(points), np.inf), []
    candidates = rng.integers(len(points), size=1)
    for _ in range(k):
        distances = norms[candidates, None] + norms - 2 * points[candidates] @ points.T
        distances = np.minimum(np.maximum(distances, 0), nearest)
        best = distances.sum(axis=1).argmin()
        chosen.append(candidates[best])
        nearest = distances[best]
        running = np.cumsum(nearest)
        candidates = np.searchsorted(running, rng.random(4) * running[-1])
    return points[chosen].astype(float)


def kmeans_centers(
    points: np.ndarray, k: int, rng: np.random.Generator, thorough: bool = False
) -> np.ndarray:
    """k centres (k, d) that cover the rows, from Lloyd steps on a subsample."""
    sample = subsample(points, max(64 * k, 10_000) if thorough else 16 * k, rng)
    centers = (spread_centers if thorough and k <= 512 else random_centers)(sample, k, rng)
    for _ in range(10 if thorough else 3):
        parts = row_slices(len(sample), 8 * k)
        labels = np.concatenate([center_costs(sample[p], centers).argmin(axis=1) for p in parts])
        centers = cluster_means(sample, labels, centers)
    return centers


def balanced_kmeans_centers(
    points: np.ndarray, sizes: np.ndarray, rng: np.random.Generator, starts: int
) -> np.ndarray:
    """Centres for clusters in the proportions of `sizes`.

    Several starts compete on a small subsample, and the best goes on with a larger one.
    """
    k = len(sizes)
    small, steps = subsample(points, 64 * k, rng), min(2 + starts, 8)
    tries = [_lloyd(small, spread_centers(small, k, rng), sizes, steps) for _ in range(starts)]
    centers = min(tries, key=lambda result: result[1])[0]
    return _lloyd(subsample(points, 100 * k * starts, rng), centers, sizes, 2 * steps - 4)[0]


def _lloyd(
    points: np.ndarray, centers: np.ndarray, sizes: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Balanced Lloyd steps. Returns the centres, and their inertia less a constant."""
    points, sizes = points.astype(float, copy=False), rescale_sizes(sizes, len(points))
    prices = None
    for _ in range(steps):
        labels, prices = balanced_assignment(center_costs(points, centers), sizes, prices)
        centers, before = cluster_means(points, labels, centers), centers
        if np.array_equal(centers, before):
            break
    return centers, -float(sizes @ squared_norms(centers - sizes @ centers / sizes.sum()))
