"""Held-out rows, the rows to predict them from, and the real clusters that they are drawn in."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.partition import SplitOptions, partition
from raykern.clustering.router import Router
from raykern.gp.leave_one_out import patch_errors
from raykern.kernels.compiled import squared_norms
from raykern.parallel.pool import Pool
from raykern.tuning.candidates import Candidate
from raykern.tuning.patches import PATCH_ROWS, stratified_anchors
from raykern.tuning.sample import Sample

ON_CLUSTERS = ("rows", "groups")  # the scales that are not those of gaps
LONE_ROWS = 3  # of a patch: so few large errors are outliers, and no sign of a hard cluster
SPAN = 1500  # the rows of a cluster and its halo


@dataclass(frozen=True)
class Holdout:
    """Rows of a sample: `held` are predicted from `kept`, and if `singly` from each other too."""

    kept: np.ndarray
    held: np.ndarray
    weight: float = 1.0
    singly: bool = False


@dataclass(frozen=True)
class Fold:
    """Holdouts of one `scale`, which share a coarse level that is fitted without `removed`."""

    scale: str
    removed: np.ndarray
    holdouts: list[Holdout]
    weight: float = 1.0  # of its scale, in a comparison

    @property
    def is_gap(self) -> bool:
        return self.scale not in ON_CLUSTERS


@dataclass(frozen=True)
class Cluster:
    own: np.ndarray
    members: np.ndarray
    weight: float  # one over its chance to be drawn


@dataclass(frozen=True)
class TrialPartition:
    """A real partition of some of a sample's rows, by their points."""

    rows: np.ndarray
    points: np.ndarray
    router: Router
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
        router, labels = partition(
            points, n_clusters, overlap, SplitOptions(), rng, pool, stage="Tuning"
        )
        chances = np.bincount(labels, sample.chances[rows])
        return TrialPartition(rows, points, router, labels, chances)

    def favouring_errors(self, sample: Sample, candidate: Candidate) -> "TrialPartition":
        """With half of the chances where a small first fit errs. A few hard clusters often hold
        most of the error, and want a rougher kernel than a draw of easy ones would choose."""
        kernel, rng = candidate.in_own_units()[1], np.random.default_rng(len(self.rows))
        shuffled = rng.permutation(len(self.rows))
        order = shuffled[np.argsort(self.labels[shuffled], kind="stable")]
        squares = []
        for members in np.split(order, np.cumsum(np.bincount(self.labels))[:-1]):
            points, rows = self.points[members[:PATCH_ROWS]], self.rows[members[:PATCH_ROWS]]
            points, counts = points - kernel.origin_for(points), sample.counts[rows]
            patch = kernel.block(points, points), candidate.alpha / counts, sample.targets[rows]
            errors = patch_errors(*patch) if len(rows) > 1 else np.zeros((1, 1))
            each = counts * squared_norms(errors)
            cap = np.sort(each)[-LONE_ROWS - 1 :][0]
            squares.append(np.minimum(each, cap).sum() * len(members) / len(rows))
        if not 0 < (total := np.sum(squares)) < np.inf:
            return self
        return replace(self, chances=self.chances / self.chances.sum() + squares / total)

    def draw(self, count: int, rng: np.random.Generator) -> list[Cluster]:
        """About `count` of the clusters, where the signal is."""
        rows, chances, n_clusters = self.rows, self.chances, self.router.n_clusters
        drawn, weights = np.arange(n_clusters), np.ones(n_clusters)
        if count < n_clusters:
            drawn = stratified_anchors(chances, count, rng)
            weights = chances.sum() / (count * chances)
        drawn, repeats = np.unique(drawn, return_counts=True)
        covered = self.router.members(self.points, drawn.tolist())
        return [
            Cluster(rows[self.labels == j], rows[members], times * weights[j])
            for j, times, members in zip(drawn, repeats, covered)
        ]
