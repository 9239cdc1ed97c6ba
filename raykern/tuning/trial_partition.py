"""The real clusters on which finalists are tried. Where they are many, the workers cut them."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.balance import split_evenly
from raykern.clustering.branches import TRUNK_ROWS
from raykern.clustering.partition import Cell, Grower, SplitOptions, fanout, partition
from raykern.clustering.router import Cover, Node, Router, by_label
from raykern.gp.leave_one_out import patch_errors
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.parallel.threads import one_blas_thread
from raykern.tuning.candidates import Candidate
from raykern.tuning.folds import Cluster
from raykern.tuning.patches import PATCH_ROWS, TASK_ROWS, stratified_anchors
from raykern.tuning.sample import Sample

LONE_ROWS = 3  # of a patch: so few large errors are outliers, and no sign of a hard cluster
PATCHES_PER_TASK = 32
Leaves = list[tuple[np.ndarray, np.ndarray]]  # each cluster's own points, and those of its halo


@dataclass(frozen=True)
class TrialPartition:
    """A partition of some of a sample's rows, by their points."""

    rows: np.ndarray
    points: np.ndarray
    leaves: Leaves
    labels: np.ndarray
    chances: np.ndarray  # of each cluster

    @staticmethod
    def of(
        sample: Sample,
        rows: np.ndarray,
        points: np.ndarray,
        n_clusters: int,
        overlap: float,
        rng: np.random.Generator,
        pool: Pool | None,
    ) -> "TrialPartition":
        if n_clusters > 1 and fanout(n_clusters) < n_clusters:
            leaves = _under_a_trunk(points, n_clusters, overlap, rng, pool)
        else:
            with one_blas_thread():
                leaves = _cut((points, overlap), Cell.whole(len(points), n_clusters, rng))
        labels = np.empty(len(points), np.int64)
        for label, (own, _) in enumerate(leaves):
            labels[own] = label
        chances = np.bincount(labels, sample.chances[rows])
        return TrialPartition(rows, points, leaves, labels, chances)

    def favouring_errors(
        self, sample: Sample, candidate: Candidate, pool: Pool | None = None
    ) -> "TrialPartition":
        """With half of the chances where a small first fit errs. A few hard clusters often hold
        most of the error, and want a rougher kernel than a draw of easy ones would choose."""
        rng, sizes = np.random.default_rng(len(self.rows)), np.bincount(self.labels)
        shuffled = rng.permutation(len(self.rows))
        order = shuffled[by_label(self.labels[shuffled])]
        targets, counts = sample.targets[self.rows], sample.counts[self.rows]
        firsts = (members[:PATCH_ROWS] for members in np.split(order, np.cumsum(sizes)[:-1]))
        patches = [(self.points[at], targets[at], counts[at]) for at in firsts]
        tasks = [patches[part] for part in row_slices(len(patches), 1, PATCHES_PER_TASK)]
        with sharing(pool, (candidate.in_own_units()[1], candidate.alpha), "Tuning") as mapped:
            squares = sizes * np.concatenate(mapped(_mean_squares, tasks))
        if not 0 < (total := np.sum(squares)) < np.inf:
            return self
        return replace(self, chances=self.chances / self.chances.sum() + squares / total)

    def draw(self, count: int, rng: np.random.Generator) -> list[Cluster]:
        """About `count` of the clusters, where the signal is."""
        rows, chances, n_clusters = self.rows, self.chances, len(self.leaves)
        drawn, weights = np.arange(n_clusters), np.ones(n_clusters)
        if count < n_clusters:
            drawn = stratified_anchors(chances, count, rng)
            weights = chances.sum() / (count * chances)
        return [
            Cluster(rows[self.leaves[j][0]], rows[np.union1d(*self.leaves[j])], times * weights[j])
            for j, times in zip(*np.unique(drawn, return_counts=True))
        ]


def _under_a_trunk(
    points: np.ndarray, n_clusters: int, overlap: float, rng: np.random.Generator, pool: Pool | None
) -> Leaves:
    """A few of the points decide the first split. The workers route all, and cut each branch."""
    counts = split_evenly(n_clusters, fanout(n_clusters))
    some = np.sort(rng.choice(len(points), min(TRUNK_ROWS * len(counts), len(points)), False))
    trunk = partition(points[some], len(counts), overlap, SplitOptions(), rng, shares=counts)[0]
    assert isinstance(trunk.root, Node)
    with sharing(pool, (points, overlap), "Tuning") as mapped:
        covers = mapped(_covered, [(trunk, part) for part in row_slices(len(points), 1, TASK_ROWS)])
        rows, labels, depths, own = map(np.concatenate, zip(*covers))
        cells = []
        for j, (width, stream) in enumerate(zip(trunk.root.widths, rng.spawn(len(counts)))):
            inside, halo = rows[(labels == j) & own], np.flatnonzero((labels == j) & ~own)
            clusters, distances = range(min(counts[j], len(inside))), (1 - depths[halo]) * width
            cells.append(Cell(clusters, inside, rows[halo], distances, width, stream))
        return sum(mapped(_cut, [cell for cell in cells if cell.clusters]), [])


def _covered(shared: tuple[np.ndarray, float], task: tuple[Router, slice]) -> tuple:
    cover: Cover = task[0].cover(shared[0][task[1]])
    return cover.rows + task[1].start, cover.clusters.astype(np.int8), cover.depths, cover.own()


def _cut(shared: tuple[np.ndarray, float], cell: Cell) -> Leaves:
    (points, overlap), sizes = shared, split_evenly(len(cell.rows), len(cell.clusters))
    grower = Grower(points, sizes, overlap, SplitOptions())
    return [(leaf.rows, leaf.halo) for leaf in grower.leaves(cell)]


def _mean_squares(shared: tuple[Kernel, float], patches: list[tuple]) -> list[float]:
    (kernel, alpha), means = shared, []
    for points, targets, counts in patches:
        points = points - kernel.origin_for(points)
        patch = kernel.block(points, points), alpha / counts, targets
        each = counts * squared_norms(patch_errors(*patch) if len(points) > 1 else 0 * targets)
        means.append(np.minimum(each, np.sort(each)[-LONE_ROWS - 1 :][0]).mean())
    return means
