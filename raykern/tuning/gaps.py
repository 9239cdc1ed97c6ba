"""Holdouts at larger scales than single rows: holes, edges, and missing levels of a grid."""

import math

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.tuning.folds import SPAN, Fold, Holdout
from raykern.tuning.patches import ladder, least, stratified_anchors
from raykern.tuning.sample import Sample

SMALLEST_HOLE, LARGEST_HOLE = 16, 2048  # rows; a larger gap is wider than two clusters
HELD_OUT = 0.2  # the most of the rows that the holes of one fold take
QUERIES = 32  # of a hole's rows, whose errors are much alike
SURROUNDINGS = 160  # rows that stand for the cluster about a hole, thinned with the distance
LEAST_VALUES_FOR_EDGE = 32  # a column with fewer is a grade or an hour, and is not extrapolated


def largest_hole(n_rows: int) -> int:
    return min(LARGEST_HOLE, n_rows // 10)


def gap_folds(
    sample: Sample, standard: Scaling, grid_columns: list[int], rng: np.random.Generator
) -> list[Fold]:
    gaps = _Gaps(sample, standard(sample.rows), rng)
    levels = gaps.levels(sample.rows, grid_columns) if grid_columns else []
    return gaps.holes() + gaps.edges(sample.rows) + levels


class _Gaps:
    def __init__(self, sample: Sample, points: np.ndarray, rng: np.random.Generator):
        self._chances, self._points, self._rng = sample.chances, points, rng
        self._norms, self._n = squared_norms(points), len(points)
        self._largest = largest_hole(self._n)

    def holes(self) -> list[Fold]:
        """Balls of up to three sizes, each about a random row."""
        count = int(np.clip(1 + math.log(self._largest / SMALLEST_HOLE, 3), 1, 3))
        sizes = np.geomspace(self._largest, min(SMALLEST_HOLE, self._largest), count).astype(int)
        wanted, folds = int(np.clip(self._n // 200, 8, np.clip(self._n // 1500, 24, 64))), []
        for size in sizes.tolist():
            anchors = stratified_anchors(self._chances, wanted, self._rng)
            for some in np.array_split(anchors, math.ceil(wanted * size / (HELD_OUT * self._n))):
                distances = [self._distances(anchor) for anchor in some]
                balls = [least(each, size) for each in distances]
                removed = np.unique(np.concatenate(balls))
                holdouts = [self._holdout(*pair, removed) for pair in zip(distances, balls)]
                folds.append(Fold(f"holes of {size}", removed, holdouts))
        return folds

    def edges(self, rows: np.ndarray) -> list[Fold]:
        """All rows beyond a cut in one column, of which the first are asked for."""
        some = rows[:: self._n // 4096 + 1]
        columns = [
            j for j in range(rows.shape[1]) if len(np.unique(some[:, j])) >= LEAST_VALUES_FOR_EDGE
        ]
        count, folds = int(np.clip(self._n // 400, 6, 12)) * bool(columns), []
        columns = self._rng.permutation(columns).tolist()
        for turn, share in enumerate(np.linspace(0.9, 0.5, count)):
            order = np.argsort(rows[:, columns[turn // 2 % len(columns)]] * (-1.0) ** turn)
            removed = order[int(share * self._n) :]
            distances = self._distances(self._rng.choice(removed[: self._largest // 2 + 1]))
            ball = removed[least(distances[removed], self._largest)]
            folds.append(Fold("edges", removed, [self._holdout(distances, ball, removed)]))
        return folds

    def levels(self, rows: np.ndarray, columns: list[int]) -> list[Fold]:
        """All rows at an inner level of a grid's column."""
        folds = []
        for turn in range(6):
            values = rows[:, columns[turn % len(columns)]]
            removed = np.flatnonzero(values == self._rng.choice(np.unique(values)[1:-1]))
            distances = self._distances(self._rng.choice(removed))
            ball = removed[least(distances[removed], 4 * QUERIES)]
            holdout = self._holdout(distances, ball, removed, 4 * SURROUNDINGS)
            folds.append(Fold("levels", removed, [holdout]))
        return folds

    def _distances(self, anchor: int) -> np.ndarray:
        """Squared, less a constant."""
        return self._norms - self._points @ (2 * self._points[anchor])

    def _holdout(
        self, distances: np.ndarray, ball: np.ndarray, removed: np.ndarray, size: int = SURROUNDINGS
    ) -> Holdout:
        distances[removed] = np.inf
        around = least(distances, min(SPAN, self._n - len(removed)))
        kept = around[ladder(len(around), size, self._rng)]
        return Holdout(kept, self._rng.permutation(ball)[:QUERIES])
