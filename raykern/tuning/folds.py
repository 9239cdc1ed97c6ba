"""Rows to hold out from real clusters, singly or by group, and the rows to predict them from."""

from dataclasses import dataclass

import numpy as np

from raykern.clustering.partition import SplitOptions, partition
from raykern.parallel.pool import Pool
from raykern.tuning.patches import PATCH_ROWS, stratified_anchors
from raykern.tuning.sample import Sample

PROBES = 400  # of a cluster's rows; with more, their errors cost as much as its factor
LEAST_PROBES = 1600  # in all, since few clusters are cheap anyway
# Of the rows. With more probes than this the coarse level, which is then tiny, must see them.
MOST_REMOVED = 0.6
GROUP_FOLDS = 5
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


@dataclass(frozen=True)
class Cluster:
    own: np.ndarray
    members: np.ndarray
    weight: float  # one over its chance to be drawn


def draw_clusters(
    sample: Sample,
    rows: np.ndarray,
    points: np.ndarray,
    n_clusters: int,
    overlap: float,
    count: int,
    rng: np.random.Generator,
    pool: Pool | None,
) -> list[Cluster]:
    """About `count` clusters of a real partition of some rows' points, where the signal is."""
    router, labels = partition(points, n_clusters, overlap, SplitOptions(), rng, pool)
    chances = np.bincount(labels, sample.chances[rows])
    drawn, weights = np.arange(n_clusters), np.ones(n_clusters)
    if count < n_clusters:
        drawn, weights = stratified_anchors(chances, count, rng), chances.sum() / (count * chances)
    drawn, repeats = np.unique(drawn, return_counts=True)
    return [
        Cluster(rows[labels == j], rows[members], times * weights[j])
        for j, times, members in zip(drawn, repeats, router.members(points, drawn.tolist()))
    ]


def row_fold(clusters: list[Cluster], allowed: np.ndarray) -> Fold:
    """Single rows, among the `allowed` ones. Other clusters of the same rows get the same."""
    own = np.sort(np.concatenate([cluster.own for cluster in clusters]))
    count = max(PROBES * len(clusters), LEAST_PROBES)
    probes = np.random.default_rng(len(own)).permutation(own[allowed[own]])[:count]
    holdouts = [
        Holdout(np.setdiff1d(cluster.members, held), held, cluster.weight, True)
        for cluster in clusters
        if len(held := np.intersect1d(cluster.own, probes))
    ]
    removed = probes if len(probes) <= MOST_REMOVED * len(allowed) else probes[:0]
    return Fold("rows", removed, holdouts)


def group_folds(clusters: list[Cluster], groups: np.ndarray) -> list[Fold]:
    rng, folds = np.random.default_rng(len(groups)), []
    numbers = rng.permutation(groups.max() + 1)[groups] % GROUP_FOLDS
    for removed in (numbers == k for k in range(numbers.max() + 1)):
        holdouts = []
        for cluster in clusters:
            kept, held = (
                cluster.members[~removed[cluster.members]],
                cluster.own[removed[cluster.own]],
            )
            if len(kept) < PATCH_ROWS:  # a large group may fill a cluster
                kept = np.union1d(kept, rng.permutation(np.flatnonzero(~removed))[:SPAN])
            if len(kept) and len(held):
                holdouts.append(Holdout(kept, held, cluster.weight))
        if holdouts:
            folds.append(Fold("groups", np.flatnonzero(removed), holdouts))
    return folds
