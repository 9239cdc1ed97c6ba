"""The ways to hold rows out: singly, by group, in holes, in runs, beyond edges, and by level."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from raykern.tuning.folds import SPAN, Cluster, Fold, Holdout
from raykern.tuning.gaps import QUERIES, SMALLEST_HOLE, SURROUNDINGS, GapCutter, largest_hole
from raykern.tuning.patches import PATCH_ROWS, least, stratified_anchors

PROBES = 400  # of a cluster's rows; with more, their errors cost as much as its factor
LEAST_PROBES = 1600  # in all, since few clusters are cheap anyway
# Of the rows. With more probes than this the coarse level, which is then tiny, must see them.
MOST_REMOVED = 0.6
GROUP_FOLDS = 5
GROUP_WEIGHT = 4.0  # of new groups' errors, beside those of single rows, whose group is known
RUN_ROWS, MOST_RUNS = 64, 64  # a run has room for a prediction to lose sight of both of its ends
LEAST_VALUES_FOR_EDGE = 32  # a column with fewer is a grade or an hour, and is not extrapolated


class Splitter(Protocol):
    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterable[Fold]:
        """Rows and groups are predicted within these clusters, and gaps from their surroundings."""


def split(
    splitters: Sequence[Splitter],
    clusters: list[Cluster],
    rng: np.random.Generator,
    gap_weight: float = 0.0,
) -> list[Fold]:
    """The scales on clusters share a weight of one, and those of gaps share `gap_weight`."""
    folds = [fold for splitter in splitters for fold in splitter.folds(clusters, rng)]
    weighed = []
    for is_gap, total in (False, 1.0), (True, gap_weight):
        alike = [fold for fold in folds if fold.is_gap == is_gap]
        whole = sum({fold.scale: fold.weight for fold in alike}.values())
        weighed += [replace(fold, weight=total * fold.weight / whole) for fold in alike]
    return weighed


@dataclass(frozen=True)
class SingleRows:
    """Some of the `allowed` rows. Other clusters of the same rows hold out the same ones."""

    allowed: np.ndarray
    parts: int = 1  # of the usual cluster, that each of these clusters is

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        own = np.sort(np.concatenate([cluster.own for cluster in clusters]))
        count = max(PROBES // self.parts * len(clusters), LEAST_PROBES)
        probes = np.random.default_rng(len(own)).permutation(own[self.allowed[own]])[:count]
        holdouts = [
            Holdout(
                np.setdiff1d(cluster.members, held, assume_unique=True), held, cluster.weight, True
            )
            for cluster in clusters
            if len(held := np.intersect1d(cluster.own, probes, assume_unique=True))
        ]
        is_few = len(probes) <= MOST_REMOVED * len(self.allowed)
        yield Fold("rows", probes if is_few else probes[:0], holdouts)


@dataclass(frozen=True)
class Groups:
    """Every group, in the same folds for any clusters."""

    labels: np.ndarray

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        fixed = np.random.default_rng(len(self.labels))
        numbers = fixed.permutation(self.labels.max() + 1)[self.labels] % GROUP_FOLDS
        for removed in (numbers == k for k in range(numbers.max() + 1)):
            holdouts = []
            for cluster in clusters:
                kept = cluster.members[~removed[cluster.members]]
                held = cluster.own[removed[cluster.own]]
                if len(kept) < PATCH_ROWS:  # a large group may fill a cluster
                    kept = np.union1d(kept, fixed.permutation(np.flatnonzero(~removed))[:SPAN])
                if len(kept) and len(held):
                    holdouts.append(Holdout(kept, held, cluster.weight))
            if holdouts:
                yield Fold("groups", np.flatnonzero(removed), holdouts, GROUP_WEIGHT)


@dataclass(frozen=True)
class Holes:
    """Balls of up to three sizes, each about a random row. One fold takes a fifth of the rows."""

    cutter: GapCutter
    chances: np.ndarray  # of each row, to be a centre

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        cutter, largest = self.cutter, largest_hole(n := len(self.chances))
        count = int(np.clip(1 + math.log(largest / SMALLEST_HOLE, 3), 1, 3))
        wanted = int(np.clip(n // 200, 8, np.clip(n // 1500, 24, 64)))
        for size in np.geomspace(largest, min(SMALLEST_HOLE, largest), count).astype(int).tolist():
            anchors = stratified_anchors(self.chances, wanted, rng)
            for some in np.array_split(anchors, math.ceil(wanted * size / (0.2 * n))):
                distances = [cutter.distances(anchor) for anchor in some]
                balls = [least(each, size) for each in distances]
                removed = np.unique(np.concatenate(balls))
                holdouts = [cutter.holdout(*pair, removed, rng) for pair in zip(distances, balls)]
                yield Fold(f"holes of {size}", removed, holdouts)


@dataclass(frozen=True)
class Runs:
    """Consecutive rows, where those lie along a track or in time order."""

    cutter: GapCutter
    n_rows: int

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        size = min(RUN_ROWS, self.n_rows // 20)
        count = min(self.n_rows // size // 5, MOST_RUNS)
        span = self.n_rows // count
        starts = np.arange(count) * span + rng.integers(span - size, size=count)
        runs = starts[:, None] + np.arange(size)
        cutter, removed = self.cutter, runs.ravel()
        holdouts = [
            cutter.holdout(cutter.distances(run[size // 2]), run, removed, rng) for run in runs
        ]
        yield Fold("runs", removed, holdouts)


@dataclass(frozen=True)
class Edges:
    """All rows beyond a cut in one column, of which the first are asked for."""

    cutter: GapCutter
    rows: np.ndarray

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        rows, largest = self.rows, largest_hole(n := len(self.rows))
        n_values = np.array([len(np.unique(column)) for column in rows[:: n // 4096 + 1].T])
        columns = rng.permutation(np.flatnonzero(n_values >= LEAST_VALUES_FOR_EDGE)).tolist()
        count = int(np.clip(n // 400, 6, 12)) * bool(columns)
        for turn, share in enumerate(np.linspace(0.9, 0.5, count)):
            order = np.argsort(rows[:, columns[turn // 2 % len(columns)]] * (-1.0) ** turn)
            removed = order[int(share * n) :]
            distances = self.cutter.distances(rng.choice(removed[: largest // 2 + 1]))
            ball = removed[least(distances[removed], largest)]
            yield Fold("edges", removed, [self.cutter.holdout(distances, ball, removed, rng)])


@dataclass(frozen=True)
class Levels:
    """All rows at an inner level of a grid's column."""

    cutter: GapCutter
    columns: np.ndarray  # (n, k): those of the grid that have a few levels

    def folds(self, clusters: list[Cluster], rng: np.random.Generator) -> Iterator[Fold]:
        for turn in range(6 * bool(self.columns.size)):
            values = self.columns[:, turn % self.columns.shape[1]]
            removed = np.flatnonzero(values == rng.choice(np.unique(values)[1:-1]))
            distances = self.cutter.distances(rng.choice(removed))
            ball = removed[least(distances[removed], 4 * QUERIES)]
            holdout = self.cutter.holdout(distances, ball, removed, rng, 4 * SURROUNDINGS)
            yield Fold("levels", removed, [holdout])
