"""The rows that a metric is learnt on, and the held-out rows that metrics are compared on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raykern.linalg.least_squares import trend_of
from raykern.linalg.repeats import distinct_rows, mean_by_slot
from raykern.parallel.threads import map_on_cores
from raykern.tuning.candidates import Candidate
from raykern.tuning.leave_one_out import errors_of, in_fastest_dtype, precision
from raykern.tuning.patches import PATCH_ROWS, draw_patches, searched_rows, stratified_anchors

HELD_OUT = 0.25
ONE_PATCH_UP_TO = 1000  # up to here, one inverse of all the rows is cheaper than the patches'


@dataclass(frozen=True)
class TuningSet:
    """Distinct rows in random order, with their mean targets. The last are held out."""

    rows: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    density: np.ndarray | None  # of the anchors: see `anchor_density`
    share: float  # of the rows that a cluster spans
    has_trend: bool  # whether the kernel fits only what a linear trend leaves

    @staticmethod
    def of(
        X: np.ndarray,
        targets: np.ndarray,
        density: np.ndarray | None,
        share: float,
        has_trend: bool,
        rng: np.random.Generator,
    ) -> "TuningSet":
        pool = rng.permutation(len(X))[: searched_rows(X.shape[1])]
        rows = np.ascontiguousarray(X[pool], float)
        first, slots = distinct_rows(rows)
        means, counts = mean_by_slot(targets[pool], slots)
        order = rng.permutation(len(first))  # or the commonest rows would all come early
        share *= len(pool) / len(first)
        return TuningSet(
            rows[first[order]],
            means[order],
            counts[order],
            None if density is None else density[pool[first[order]]],
            share,
            has_trend,
        )

    @property
    def n_seen(self) -> int:
        return int(len(self.rows) * (1 - HELD_OUT))

    @property
    def margin(self) -> float:
        """A ratio of held-out errors below this may be chance."""
        return 1 + (len(self.rows) - self.n_seen) ** -0.5

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each row's error, so that sums over patches estimate the sum over all the rows."""
        return self.counts if self.density is None else self.counts / self.density

    def anchors(self, count: int, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        """Among the first `n_rows`."""
        counts = self.counts[:n_rows]
        if self.density is None:
            return rng.choice(n_rows, count, p=counts / counts.sum())
        return stratified_anchors(counts * self.density[:n_rows], count, rng)

    def trend(self, points: np.ndarray) -> np.ndarray:
        """The slopes (k, t) to take off, from the points of the rows that are not held out."""
        seen = slice(self.n_seen)
        return trend_of(points[seen], self.targets[seen], self.counts[seen])[0] * self.has_trend

    def patches(
        self, points: np.ndarray, anchors: np.ndarray, size: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        centred = (points - points[:1024].mean(axis=0)).astype(np.float32)
        return draw_patches([centred], anchors, size, self.share, rng)

    def scored(self, *candidates: Candidate) -> list[Candidate]:
        """Each candidate with its squared error at held-out rows, predicted from their patches.

        The candidates take turns to draw the patches, and all are tried on all, which suits metrics
        that are alike. Unlike ones need a call each. Their patches then share anchors but not all
        their rows, so an error is relative to that of a plain linear fit at the same rows.
        """
        n, seen = len(self.rows), self.n_seen
        rng, whole = np.random.default_rng(n), n <= ONE_PATCH_UP_TO
        anchors = self.anchors(int(np.clip(n // 200, 24, 128)), n, rng)
        clouds = [
            candidate.scaling(self.rows)
            / candidate.kernel.in_own_units(len(candidate.scaling.length))[1]
            for candidate in candidates
        ]
        patches = [np.arange(n)] * whole
        for points, own in zip(clouds, np.array_split(anchors, len(clouds))):
            patches += [] if whole else self.patches(points, own, PATCH_ROWS, rng)
        plain, offset = trend_of(self.rows[:seen], self.targets[:seen], self.counts[:seen])

        def squares(patch: np.ndarray, errors: np.ndarray) -> float:
            central = whole | (np.arange(len(patch)) < PATCH_ROWS // 2)
            weights = self.counts if whole else self.weights
            return float((weights[patch] * (central & (patch >= seen))) @ (errors**2).sum(axis=1))

        def total(candidate: Candidate, points: np.ndarray) -> float:
            slope = self.trend(points) if candidate.scaling.is_learnt else None
            errors = map_on_cores(
                lambda patch: self._errors(candidate, points, slope, patch), patches
            )
            return sum(map(squares, patches, errors))

        reference = sum(
            squares(p, self.targets[p] - offset - self.rows[p] @ plain) for p in patches
        )
        errors = np.array(list(map(total, candidates, clouds))) / (reference + 1e-12)
        return [
            replace(candidate, error=float(error)) for candidate, error in zip(candidates, errors)
        ]

    def _errors(
        self, candidate: Candidate, points: np.ndarray, slope: np.ndarray | None, patch: np.ndarray
    ) -> np.ndarray:
        own = points[patch] - points[patch].mean(axis=0)
        ridges = candidate.alpha / self.counts[patch]
        P = precision(
            candidate.kernel.in_own_units(own.shape[1])[0],
            *in_fastest_dtype(ridges.min(), own, ridges),
        )
        return errors_of(P, self.targets[patch] - (0 if slope is None else own @ slope))
