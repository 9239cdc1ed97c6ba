"""Grow the router: split the rows evenly, level by level, and size each cell's halo."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.balance import balanced_assignment, split_evenly
from raykern.clustering.kmeans import balanced_kmeans_centers, center_costs, random_centers
from raykern.clustering.router import Node, Router
from raykern.kernels.machine import map_on_cores, one_blas_thread

CENTER_METHODS = ("kmeans", "random")
MOST_CHILDREN = 32


def fanout(n_clusters: int) -> int:
    """Children per node, in the shallowest tree whose levels branch alike."""
    depth = math.ceil(math.log(n_clusters, MOST_CHILDREN) - 1e-9)
    return math.ceil(n_clusters ** (1 / depth) - 1e-9)


def partition(
    points: np.ndarray,
    n_clusters: int,
    overlap: float,
    method: str,
    rng: np.random.Generator,
    starts: int = 1,
) -> tuple[Router, np.ndarray]:
    """A router, and labels for the centred points, whose counts differ by at most one.

    Each halo holds `overlap` times as many rows as its cell. `starts` is the effort of k-means.
    """
    # Even a hard border has this width, so that rounding cannot carry a row across it.
    thinnest = 1e-10 * float(max(points.max(), -points.min())) + 1e-300
    grower = _Grower(
        points, split_evenly(len(points), n_clusters), overlap, thinnest, method, starts
    )
    everything = np.arange(len(points))
    cell = _Cell(range(n_clusters), everything, everything[:0], np.empty(0), np.inf, rng)
    with one_blas_thread():
        return Router(grower.grow(cell, map_on_cores), n_clusters), grower.labels


@dataclass(frozen=True)
class _Cell:
    clusters: range
    rows: np.ndarray
    halo: np.ndarray
    halo_gaps: np.ndarray
    width: float
    rng: np.random.Generator


@dataclass
class _Grower:
    points: np.ndarray
    cluster_sizes: np.ndarray
    overlap: float
    thinnest: float
    method: str
    starts: int

    def __post_init__(self) -> None:
        self.labels = np.empty(len(self.points), np.int64)

    def grow(self, cell: _Cell, each: Callable = map) -> Node | int:
        if len(cell.clusters) == 1:
            self.labels[cell.rows] = cell.clusters[0]
            return cell.clusters[0]
        node, cells = self._split(cell)
        widths = np.array([child.width for child in cells])
        return replace(node, widths=widths, children=tuple(each(self.grow, cells)))

    def _split(self, cell: _Cell) -> tuple[Node, list[_Cell]]:
        k = fanout(len(cell.clusters))
        bounds = np.cumsum([cell.clusters.start, *split_evenly(len(cell.clusters), k)]).tolist()
        sizes = np.add.reduceat(self.cluster_sizes[: bounds[-1]], bounds[:-1])
        whole = len(cell.rows) == len(self.points)
        near = np.concatenate([cell.rows, cell.halo])
        points = self.points if whole else self.points[near]
        own = points[: len(cell.rows)]
        if self.method == "kmeans":
            centers = balanced_kmeans_centers(own, sizes, cell.rng, self.starts)
        else:
            centers = random_centers(own, k, cell.rng)
        labels, prices = balanced_assignment(center_costs(own, centers), sizes)
        node = Node(centers, prices, np.full(k, cell.width), ())

        if self.overlap:
            gaps = node.gaps(points, np.concatenate([np.zeros(len(own)), cell.halo_gaps]))
        cells = []
        for j, rng in enumerate(cell.rng.spawn(k)):
            inside = np.flatnonzero(labels == j)
            halo, halo_gaps, width = near[:0], np.empty(0), self.thinnest
            if self.overlap:
                gaps[j, inside] = np.inf
                width = min(self._width(gaps[j], len(inside)), cell.width)
                held = gaps[j] < width
                halo, halo_gaps = near[held], gaps[j, held]
            clusters = range(bounds[j], bounds[j + 1])
            cells.append(_Cell(clusters, cell.rows[inside], halo, halo_gaps, width, rng))
        return node, cells

    def _width(self, gaps: np.ndarray, size: int) -> float:
        """The gap of the first row left out of the halo of a cell of `size` rows."""
        wanted = math.ceil(self.overlap * size)
        if wanted < len(gaps) - size:
            return max(float(np.partition(gaps, wanted)[wanted]), self.thinnest)
        return max(2 * float(gaps[np.isfinite(gaps)].max()), self.thinnest)
