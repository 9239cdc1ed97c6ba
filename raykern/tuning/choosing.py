"""Settle the scaling, the kernel, the ridge and the coarse level, as far as they are open.

Patches propose candidates, which are then compared on real clusters.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from raykern.columns.weights import capped_weights
from raykern.data.rows import Rows
from raykern.kernels.base import Kernel
from raykern.kernels.ranges import Ranges
from raykern.kernels.scaling import Scaling, fit_scalings
from raykern.parallel.chunks import rows_at
from raykern.parallel.pool import Pool
from raykern.tuning.by_likelihood import likeliest_or, pooled_unless_worse
from raykern.tuning.candidates import MIDDLE, Candidate
from raykern.tuning.clumps import Clumps
from raykern.tuning.comparison import Comparison, Results, open_comparison
from raykern.tuning.few_rows import EXACT_ROWS
from raykern.tuning.folds import ON_CLUSTERS, Fold
from raykern.tuning.geometry import Geometry
from raykern.tuning.held_out import GapErrors, HeldOut
from raykern.tuning.options import WIDE, Options
from raykern.tuning.proposals import Proposer
from raykern.tuning.replicates import with_measured_noise
from raykern.tuning.sample import Sample
from raykern.tuning.splitters import Groups, SingleRows, Splitter, split
from raykern.tuning.steps import steps_from
from raykern.tuning.trial_partition import TrialPartition
from raykern.tuning.trials import Trials

LEAST_ROWS = 8  # of a comparison; on fewer, the patch's own errors are all there is
REGION_CLUSTERS = 4  # in each of the regions where metrics meet
LEAST_TO_PART = 8  # clusters; on fewer, metrics are quickly compared without smaller ones
KERNEL_CLUSTERS = (4, 10)  # on which kernels meet: a sixth of the fit's, within these limits
HARDER = 1.25  # times the error at single rows; below, the errors in gaps are mostly noise too
# What a trend or a coarse kernel must gain, since it can swing far beyond the edges that are tried.
RISK = 0.05
# What half of the principal axes must gain. Metrics meet on a thin sample of wide rows, which
# cannot resolve the small axes that all the rows can.
FEWER_AXES = 0.015
NOISE_FREE = 0.01  # an error at single rows, in the targets' deviations


@dataclass(frozen=True)
class TuningResult:
    candidate: Candidate
    gap_errors: GapErrors | None = None
    needs_reserved_rows: bool = False  # whether only reserved rows give a fair score
    held_out: HeldOut | None = None  # to validate on, in place of the fit's own probes
    amplitude: float = 1.0  # of the kernel, in the targets' deviations
    companion: "TuningResult | None" = None  # another finalist, which may be worth averaging with
    runs: HeldOut | None = None  # to report beside the other errors


def choose(
    rows: Rows, n_rows: int, options: Options, pool: Pool | None, of_means: bool = False
) -> TuningResult:
    """From a sample of `n_rows` rows, or from the means of clumps."""
    scalings = fixed_scalings(rows, options)
    if isinstance(options.kernel, Kernel) and options.alpha != "auto":
        alpha = float(options.alpha) + options.kernel.white_noise(scalings[0](rows.X[:1]))
        if len(scalings) == 1 and rows.groups is None:
            return TuningResult(Candidate(scalings[0], options.kernel, alpha))
        options = replace(options, alpha=alpha)
    rng = np.random.default_rng([options.seed, 2])
    tuner = Tuner(rows, scalings, n_rows, options, pool, rng, may_mix=not of_means)
    metrics = tuner.proposer.metrics()
    if len(tuner.sample) < LEAST_ROWS or not tuner.sample.targets.any():
        return TuningResult(tuner.with_noise(metrics[0]))
    best, companion = tuner.best_metrics(metrics)
    return replace(tuner.result(best, of_means), companion=companion)


def fixed_scalings(rows: Rows, options: Options) -> list[Scaling]:
    names = ["standard", None] if options.scaling == "auto" else [options.scaling]
    given = isinstance(options.kernel, Kernel)
    # A kernel object on unscaled rows is the textbook formula, wherever the query lies.
    ranges = None if given and options.scaling is None else Ranges.of(rows.X)
    weights = None if rows.weights is None else capped_weights(rows.weights)
    return fit_scalings(rows.X, names, not given or options.kernel.is_stationary, ranges, weights)


class Tuner:
    """Selects a model for one sample: first its metric, and then its kernel."""

    def __init__(
        self,
        rows: Rows,
        scalings: list[Scaling],
        n_rows: int,
        options: Options,
        pool: Pool | None,
        rng: np.random.Generator,
        may_mix: bool = True,
    ):
        self.options, self.rng, self.standard, self.pool = options, rng, scalings[0], pool
        self.sample, width = Sample.of(rows, scalings[0], options, rng), rows.X.shape[1]
        n_clusters, self.overlap = (
            options.trial_cluster_count(n_rows, width),
            options.halo_share(width),
        )
        share = min((1 + self.overlap) / n_clusters, 1.0)
        self.proposer = Proposer(self.sample, scalings, share, options, pool, rng, may_mix)
        self.n_rows = n_rows
        self.n_centers = options.center_count(n_rows, options.cluster_count(n_rows, width))
        self.n_clusters = math.ceil(n_clusters / n_rows * len(self.sample) - 1e-9)
        self._adds_class_means = options.adds_class_means(self.n_centers, rows.targets.shape[1])

    def best_metrics(self, metrics: list[Candidate]) -> tuple[Candidate, TuningResult | None]:
        """The best, and its companion.

        Much of a metric's worth is in which rows it puts together, so each gets clusters of
        its own. To share their held-out rows, those cover all of the same part of the sample."""
        if len(metrics) == 1:
            return metrics[0], None
        sample, rows = self.sample, self.regions(metrics[-1].in_own_units()[0])
        allowed = sample.reserved | (not any(map(self._needs_reserved_rows, metrics)))
        parts = self.options.budget.metric_parts if self.n_clusters >= LEAST_TO_PART else 1
        if len(rows) < len(sample):  # a learnt metric's regions flatter the others, so it leads
            metrics = sorted(metrics, key=lambda candidate: not candidate.n_learnt)
        optimism = [allowed.all() * c.n_learnt / (2 * len(sample)) for c in metrics]
        risks = optimism + FEWER_AXES * _halvings_of_axes(metrics)
        folds = [self.folds_within(rows, allowed, candidate, parts) for candidate in metrics]
        with self.comparison(parts=parts) as comparison:
            best = comparison.best(metrics, folds=folds, risks=risks)
            other = comparison.best_companion(best, metrics)
        if other is None:
            return best, None
        return best, TuningResult(other, needs_reserved_rows=self._needs_reserved_rows(other))

    def folds_within(
        self, rows: np.ndarray, allowed: np.ndarray, metric: Candidate, parts: int = 1
    ) -> list[Fold]:
        """On all the clusters that a metric makes of `regions`, with `parts` in place of each."""
        sample, points = self.sample, metric.points(rows_at(self.sample.rows, rows))
        count = parts * max(1, round(self.n_clusters * len(rows) / len(sample)))
        clusters = self._partition(rows, points, count, self.overlap).draw(count, self.rng)
        return split(_on_clusters(SingleRows(allowed, parts), sample.groups), clusters, self.rng)

    def comparison(
        self, folds: Sequence[Fold] = (), parts: int = 1
    ) -> AbstractContextManager[Comparison]:
        """For clusters that are cut into `parts`, the coarse level shrinks alike."""
        parts = parts if self.options.n_centers == "auto" and not self._adds_class_means else 1
        has_gaps = any(fold.is_gap and fold.weight for fold in folds)
        trials = Trials(self.sample, math.ceil(self.n_centers / parts), self.options, has_gaps)
        return open_comparison(trials, self.pool, folds)

    def result(self, best: Candidate, of_means: bool) -> TuningResult:
        geometry = Geometry.of(self.sample.rows, self.standard, self.rng, self.pool)
        options, for_clumps = self.options, []
        if (
            geometry.clumps is not None
            and options.kernel == options.alpha == "auto"
            and not of_means
        ):
            for_clumps = self._for_clumps(geometry.clumps)
        has_steps = bool(self.proposer.families(best, [MIDDLE]) or steps_from(best, options))
        is_open = has_steps or (self.proposer.may_search and len(self.sample) <= EXACT_ROWS)
        if not (is_open or of_means or self._needs_own_errors(geometry)):
            return TuningResult(
                self.with_noise(best), needs_reserved_rows=self._needs_reserved_rows(best)
            )
        with self.comparison(self._folds([*for_clumps, best][0], geometry)) as comparison:
            if for_clumps:
                best = comparison.best([*for_clumps, best])
            else:
                best = self._best_kernel(comparison, best)
                best = self.with_noise(self._by_likelihood(comparison, geometry, best))
            return self._judged(comparison, geometry, best, of_means)

    def with_noise(self, best: Candidate) -> Candidate:
        """For new groups, the effects of the rows that were seen are noise indeed."""
        if self.sample.groups is not None:
            return best
        return with_measured_noise(best, self.sample, self.options, self.rng)

    def result_for(self, settled: Candidate) -> TuningResult:
        geometry = Geometry.of(self.sample.rows, self.standard, self.rng, self.pool)
        with self.comparison(self._folds(settled, geometry)) as comparison:
            return self._judged(comparison, geometry, settled, False)

    def _needs_own_errors(self, geometry: Geometry) -> bool:
        """Whether the comparison's errors become `validation_`, or stand beside those in gaps."""
        has_groups = self.sample.groups is not None or geometry.clumps is not None
        return has_groups or self._adds_class_means or geometry.gap_weight > 0 or geometry.in_runs

    def _judged(
        self, comparison: Comparison, geometry: Geometry, best: Candidate, of_means: bool
    ) -> TuningResult:
        gaps = [] if self.options.one_hot or of_means else comparison.gap_scales
        (results,) = comparison.results([best], ["rows", "groups", "runs", *gaps])
        return TuningResult(
            best,
            GapErrors(
                {k: v for k, v in results.items() if k != "runs"},
                self.sample.rows.shape,
                len(geometry.grid_columns),
            )
            if gaps
            else None,
            self._needs_reserved_rows(best),
            self._held_out(results),
            float(np.sqrt(np.mean([outcome.amplitude**2 for _, outcome in results["rows"]]))),
            runs=HeldOut.of("runs", results, self.sample) if "runs" in results else None,
        )

    def _held_out(self, results: Results) -> HeldOut | None:
        """The comparison's errors, where the fit's own leave-one-out errors would be too kind."""
        if "groups" in results:
            return HeldOut.of("groups", results, self.sample)
        if self._adds_class_means:
            return HeldOut.of("rows", results, self.sample)
        return None

    def regions(self, leader: Scaling) -> np.ndarray:
        """A few regions, at the data's own density. In wide data density matters little."""
        sample, rows = self.sample, np.arange(len(self.sample))
        if sample.rows.shape[1] >= WIDE:
            keys = self.rng.random(len(rows)) * sample.counts / sample.chances
            return np.sort(np.argsort(keys)[: REGION_CLUSTERS * len(rows) // self.n_clusters])
        n_regions = self.options.budget.metric_regions
        if self.n_clusters <= n_regions * REGION_CLUSTERS:
            return rows
        points, count = leader(sample.rows), self.n_clusters // REGION_CLUSTERS
        regions = self._partition(rows, points, count, 0.0).draw(n_regions, self.rng)
        return np.sort(np.concatenate([region.own for region in regions]))

    def _needs_reserved_rows(self, candidate: Candidate) -> bool:
        return candidate.needs_reserved_rows(len(self.sample))

    def _partition(
        self, rows: np.ndarray, points: np.ndarray, count: int, overlap: float
    ) -> TrialPartition:
        return TrialPartition.of(self.sample, rows, points, count, overlap, self.rng, self.pool)

    def _folds(self, best: Candidate, geometry: Geometry) -> list[Fold]:
        """Clusters lie in the best metric. Gaps do not, since that may have been misled by them."""
        sample, rows = self.sample, np.arange(len(self.sample))
        count = int(np.clip(self.n_clusters // 6, *KERNEL_CLUSTERS))
        count = count // 2 if sample.rows.shape[1] >= WIDE else count
        groups = geometry.clumps if sample.groups is None else sample.groups
        every = self._partition(rows, best.points(sample.rows), self.n_clusters, self.overlap)
        if count < self.n_clusters and not self._needs_own_errors(geometry):  # else, a fair draw
            every = every.favouring_errors(sample, best, self.pool)
        splitters = _on_clusters(SingleRows(np.ones(len(sample), bool)), groups)
        splitters += geometry.gap_splitters(sample, self.standard)
        return split(splitters, every.draw(count, self.rng), self.rng, geometry.gap_weight)

    def _best_kernel(self, comparison: Comparison, best: Candidate) -> Candidate:
        """For single rows: the family, and then small steps from the best so far."""
        tried = [MIDDLE]
        while families := self.proposer.families(best, tried):
            best = comparison.best([best, *self.proposer.in_families(best, families)])
            tried += families
        for steps in steps_from(best, self.options):
            moves = [(moved, step) for step in steps if (moved := step(best))]
            winner = comparison.best([best, *(moved for moved, _ in moves)])
            further = [step(moved) for moved, step in moves if moved is winner]
            best = comparison.best([winner, *filter(None, further)])
        return best

    def _by_likelihood(
        self, comparison: Comparison, geometry: Geometry, best: Candidate
    ) -> Candidate:
        """A pooled fit is one process of all the rows, and needs no other term for gaps."""
        fine = likeliest_or(best, self.proposer, comparison)
        if self._adds_class_means:
            return self._best_in_gaps(comparison, geometry, fine)
        pooled = pooled_unless_worse(fine, self.proposer, comparison, self.n_rows)
        return pooled or self._best_in_gaps(comparison, geometry, fine)

    def _best_in_gaps(
        self, comparison: Comparison, geometry: Geometry, fine: Candidate
    ) -> Candidate:
        """Where queries may lie in gaps, and the best for single rows does worse there."""
        if not (scales := comparison.gap_scales + ["groups"] * comparison.has_groups):
            return fine
        at_rows, *elsewhere = comparison.errors(fine, ["rows", *scales])
        if max(elsewhere) <= HARDER * at_rows:
            return self._with_steady_trend(comparison, fine)
        variants, fresh = self.proposer.for_gaps(fine)
        if geometry.grid_columns and fresh and at_rows < NOISE_FREE and self.options.alpha != 0:
            return fresh[0]  # no row lies between the levels, so only the likelihood can judge
        candidates = [fine, *variants, *fresh]
        is_bold = [c.trend or (c.centers and self.n_centers > 0) for c in candidates]
        risks = np.multiply(is_bold, RISK * ("edges" in scales))
        return comparison.best(candidates, ["rows", *scales], risks=risks)

    def _with_steady_trend(self, comparison: Comparison, fine: Candidate) -> Candidate:
        """Where no gap is hard, a trend is safe, and stays unless it does harm."""
        if fine.trend or self.options.coarse != "kernel" or "edges" not in comparison.gap_scales:
            return fine
        return comparison.best([replace(fine, trend=True), fine], [*ON_CLUSTERS, "edges"])

    def _for_clumps(self, labels: np.ndarray) -> list[Candidate]:
        """From the choice for one row a clump, with and without the coarse level's centres."""
        clumps, options = Clumps(self.sample, labels), replace(self.options, n_clusters="auto")
        rows, means = clumps.means()
        for_means = choose(Rows(rows, means), len(rows), options, self.pool, of_means=True)
        amplitude = for_means.amplitude * (1.0 if options.one_hot else float(means.std()))
        candidate = clumps.with_fine_term(for_means.candidate, amplitude, self.standard)
        return [replace(candidate, centers=c) for c in {True, options.n_centers != "auto"}]


def _on_clusters(rows: SingleRows, groups: np.ndarray | None) -> list[Splitter]:
    return [rows] if groups is None else [rows, Groups(groups)]


def _halvings_of_axes(metrics: list[Candidate]) -> np.ndarray:
    """For each projection on principal axes, from the widest of them. For the others, none."""
    counts = [len(c.scaling.length) * (c.scaling.name == "principal") for c in metrics]
    return np.array([math.log2(max(counts) / count) if count else 0.0 for count in counts])
