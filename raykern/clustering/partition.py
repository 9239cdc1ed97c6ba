"""Grow the router: split the rows evenly, level by level, and size each cell's halo."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.balance import balanced_assignment, rescale_sizes, split_evenly
from raykern.clustering.kmeans import balanced_kmeans_centers, center_costs
from raykern.clustering.router import Node, Router
from raykern.clustering.selection import Selector
from raykern.kernels.base import Kernel
from raykern.parallel.chunks import rows_at
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.parallel.threads import one_blas_thread

MOST_CHILDREN = 32  # balancing a node costs its rows × children, and its distances children²


def fanout(n_clusters: int) -> int:
    """Children per node, in the shallowest tree whose levels branch alike."""
    depth = math.ceil(math.log(n_clusters, MOST_CHILDREN) - 1e-9)
    return math.ceil(n_clusters ** (1 / depth) - 1e-9)


@dataclass(frozen=True)
class SplitOptions:
    """How each node finds its centres, and measures the distance to them."""

    selector: Selector = Selector("kmeans")
    targets: np.ndarray | None = None  # for the method "residual"
    starts: int = 1  # the effort of k-means
    kernel: Kernel | None = None  # for its discrepancy in place of squared distance


def partition(
    points: np.ndarray,
    n_clusters: int,
    overlap: float,
    options: SplitOptions,
    rng: np.random.Generator,
    pool: Pool | None = None,
    shares: np.ndarray | None = None,
    stage: str = "Clustering",
) -> tuple[Router, np.ndarray]:
    """A router, and labels for the centred points, whose counts differ by at most one, or are in
    the proportions of `shares`. The root's children grow on the pool.

    Each halo holds `overlap` times as many rows as its cell.
    """
    labels = np.zeros(len(points), np.int64)
    if n_clusters == 1:
        return Router(0, 1), labels
    sizes = split_evenly(len(points), n_clusters)
    if shares is not None:
        sizes = rescale_sizes(shares, len(points))
    grower = Grower(points, sizes, overlap, options)
    with one_blas_thread():
        root, cells = grower.split(Cell.whole(len(points), n_clusters, rng))
    if len(cells) == n_clusters:
        children, rows = zip(*map(grower.grow, cells))
    else:
        with sharing(pool, grower, stage) as mapped:
            children, rows = zip(*mapped(Grower.grow, cells))
    labels[np.concatenate(rows)] = np.repeat(np.arange(n_clusters), sizes)
    return Router(replace(root, children=children), n_clusters), labels


@dataclass(frozen=True)
class Cell:
    """The rows of a branch that is still to grow, and those of its halo."""

    clusters: range
    rows: np.ndarray
    halo: np.ndarray
    halo_distances: np.ndarray
    width: float
    rng: np.random.Generator

    @staticmethod
    def whole(n_rows: int, n_clusters: int, rng: np.random.Generator) -> "Cell":
        return Cell(range(n_clusters), np.arange(n_rows), np.arange(0), np.empty(0), np.inf, rng)


@dataclass
class Grower:
    points: np.ndarray
    cluster_sizes: np.ndarray
    overlap: float
    options: SplitOptions

    def __post_init__(self) -> None:
        # Even a hard border has this width, so that rounding cannot carry a row across it.
        self.thinnest = 1e-10 * float(max(self.points.max(), -self.points.min())) + 1e-300

    def grow(self, cell: Cell) -> tuple[Node | int, np.ndarray]:
        """The branch, and the cell's rows in the order of their clusters."""
        if len(cell.clusters) == 1:
            return cell.clusters[0], cell.rows
        node, cells = self.split(cell)
        children, rows = zip(*map(self.grow, cells))
        return replace(node, children=children), np.concatenate(rows)

    def leaves(self, cell: Cell) -> list[Cell]:
        """The cells of the branch's clusters, for a caller that routes nothing later."""
        return sum(map(self.leaves, self.split(cell)[1]), []) if len(cell.clusters) > 1 else [cell]

    def split(self, cell: Cell) -> tuple[Node, list[Cell]]:
        """A node that lacks its children, and their cells."""
        k = fanout(len(cell.clusters))
        bounds = np.cumsum([cell.clusters.start, *split_evenly(len(cell.clusters), k)]).tolist()
        sizes = np.add.reduceat(self.cluster_sizes[: bounds[-1]], bounds[:-1])
        whole = len(cell.rows) == len(self.points)
        near = np.concatenate([cell.rows, cell.halo])
        points = self.points if whole else rows_at(self.points, near)
        own = points[: len(cell.rows)]
        if self.options.selector.method == "kmeans":
            centers = balanced_kmeans_centers(own, sizes, cell.rng, self.options.starts)
        else:
            targets = None if self.options.targets is None else self.options.targets[cell.rows]
            centers = self.options.selector.on_sample(own, k, targets, cell.rng)
        costs = center_costs(points, centers, self.options.kernel)
        labels, prices = balanced_assignment(costs[: len(own)], sizes)
        node = Node(centers, prices, np.full(k, cell.width), (), self.options.kernel)

        if self.overlap:
            costs += prices
            inherited = np.concatenate([np.zeros(len(own)), cell.halo_distances])
            distances = node.distances_at(costs, inherited)
        cells = []
        for j, rng in enumerate(cell.rng.spawn(k)):
            inside = np.flatnonzero(labels == j)
            halo, halo_distances, width = near[:0], np.empty(0), min(self.thinnest, cell.width)
            if self.overlap:
                distances[j, inside] = np.inf
                width = min(self._width(distances[j], len(inside)), cell.width)
                held = distances[j] < width
                halo, halo_distances = near[held], distances[j, held]
            clusters = range(bounds[j], bounds[j + 1])
            cells.append(Cell(clusters, cell.rows[inside], halo, halo_distances, width, rng))
        return replace(node, widths=np.array([child.width for child in cells])), cells

    def _width(self, distances: np.ndarray, size: int) -> float:
        """The distance of the first row left out of the halo of a cell of `size` rows, less a
        margin that keeps it out however its distance is rounded."""
        wanted = math.ceil(self.overlap * size)
        if wanted < len(distances) - size:
            first_out = float(np.partition(distances, wanted)[wanted])
            return max(first_out - self.thinnest, self.thinnest)
        return max(2 * float(distances[np.isfinite(distances)].max()), self.thinnest)
