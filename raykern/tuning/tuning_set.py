"""The rows that a metric is learnt on, and the held-out rows that its starts are compared on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.gp.dense import in_fastest_dtype
from raykern.gp.leave_one_out import patch_errors
from raykern.kernels.compiled import squared_norms
from raykern.linalg.least_squares import trend_of
from raykern.parallel.chunks import rows_at
from raykern.tuning.candidates import Candidate
from raykern.tuning.patches import PATCH_ROWS, draw_patches, searched_rows, stratified_anchors
from raykern.tuning.sample import Sample

ONE_PATCH_UP_TO = 1000  # up to here, one inverse of all the rows is cheaper than the patches'


@dataclass(frozen=True)
class TuningSet:
    """Distinct rows in random order, with their mean targets. All but `n_seen` are held out."""

    rows: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    density: np.ndarray | None  # of the anchors: see `anchor_density`
    n_seen: int
    share: float  # of the rows that a patch spans
    has_trend: bool  # whether the kernel fits only what a linear trend leaves

    @staticmethod
    def of(sample: Sample, share: float, has_trend: bool, rng: np.random.Generator) -> "TuningSet":
        pool = rng.permutation(len(sample))[: searched_rows(sample.rows.shape[1])]
        pool = pool[np.argsort(sample.reserved[pool], kind="stable")]
        return TuningSet(
            np.ascontiguousarray(rows_at(sample.rows, pool), float),
            sample.targets[pool],
            sample.counts[pool],
            None if sample.density is None else sample.density[pool],
            int((~sample.reserved[pool]).sum()),
            share * sample.repeats,
            has_trend,
        )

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
        return draw_patches(centred, anchors, size, self.share, rng)

    def held_out_error(self, candidate: Candidate) -> float:
        """The squared error of a learnt metric at held-out rows, predicted from their patches.

        Two metrics' patches share anchors but not all their rows, so an error is relative to that
        of a plain linear fit at the same rows.
        """
        n, seen = len(self.rows), self.n_seen
        rng, whole = np.random.default_rng(n), n <= ONE_PATCH_UP_TO
        anchors = self.anchors(int(np.clip(n // 200, 24, 128)), n, rng)
        points = candidate.scaling(self.rows)
        slope, error, reference = self.trend(points), 0.0, 1e-12
        plain, offset = trend_of(self.rows[:seen], self.targets[:seen], self.counts[:seen])
        for patch in [np.arange(n)] if whole else self.patches(points, anchors, PATCH_ROWS, rng):
            central = whole | (np.arange(len(patch)) < PATCH_ROWS // 2)
            weights = (self.counts if whole else self.weights)[patch] * (central & (patch >= seen))
            centred = points[patch] - points[patch].mean(0)
            ridges = candidate.alpha / self.counts[patch]
            targets = self.targets[patch] - centred @ slope
            centred, ridges = in_fastest_dtype(ridges.min(), centred, ridges)
            errors = patch_errors(candidate.kernel.block(centred, centred), ridges, targets)
            error += weights @ squared_norms(errors)
            reference += weights @ squared_norms(
                self.targets[patch] - offset - self.rows[patch] @ plain
            )
        return error / reference
