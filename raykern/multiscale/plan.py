"""Everything about a fit that a sample of the rows decides."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raykern.calibration.growth import fit_growth, tried_reach
from raykern.clustering.balance import split_evenly
from raykern.clustering.branches import TRUNK_ROWS
from raykern.clustering.partition import MOST_CHILDREN, SplitOptions, partition
from raykern.clustering.router import Router
from raykern.clustering.selection import Selector
from raykern.columns.moments import column_sizes
from raykern.data.dataset import Dataset
from raykern.data.repeats import distinct_rows
from raykern.data.rows import Rows
from raykern.kernels.base import Kernel
from raykern.kernels.families import describe_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import float32_is_safe, variance_of
from raykern.linalg.least_squares import Basis
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.local_fit import require_room
from raykern.parallel.pool import Pool
from raykern.parallel.progress import report
from raykern.tuning.choosing import TuningResult
from raykern.tuning.coarse_basis import choose_basis
from raykern.tuning.options import WIDE, Options

# Smaller fits are quick anyway, and stay in float64 throughout.
FLOAT32_FROM = 10_000
ROUNDING = 1e-3  # of the noise; errors add in squares, so it costs under a millionth
LEAST_PROBES, CHEAP_PROBES, MOST_PROBES = 16, 400, 2048  # of one cluster
SAMPLE_ROWS = 1 << 18  # the coordinator tunes on this many, and grows the router's trunk from them
MOST_BRANCHES = 1024  # that sample sizes each to about 6%
BRANCH_BYTES = 256 << 20  # of rows, which a worker holds a few times over while it cuts them up


@dataclass(frozen=True)
class Plan:
    scaling: Scaling  # in units of the kernel's length scale
    dtype: str  # of the points
    kernel: Kernel
    overlap: float
    router: Router
    local: LocalSettings
    centred: bool  # whether the targets' mean is taken off
    size_limit: int  # see `Options.size_limit`
    check_points: np.ndarray | None = None  # where a saved model knows a user's kernel again

    def points(self, X: np.ndarray) -> np.ndarray:
        return self.scaling(X, self.dtype)


def branch_count(n_rows: int, n_columns: int, options: Options) -> int:
    """Enough to share among workers, with a node's worth of clusters in each if they can be."""
    n_clusters = options.cluster_count(n_rows, n_columns)
    usual = min(max(math.ceil(n_clusters / MOST_CHILDREN), MOST_CHILDREN), MOST_BRANCHES)
    size = 8 * n_rows * n_columns * (1 + options.halo_share(n_columns))
    return min(max(usual, math.ceil(size / BRANCH_BYTES)), n_clusters)


def sample_rows(n_rows: int, n_columns: int, options: Options) -> np.ndarray:
    """The rows to plan on: all of them, or at least enough to size each branch to a tenth."""
    wanted = max(
        min(SAMPLE_ROWS, (1 << 26) // n_columns), 96 * branch_count(n_rows, n_columns, options)
    )
    if n_rows <= wanted:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng([options.seed, 1]).choice(n_rows, wanted, replace=False))


def planning_sample(dataset: Dataset, options: Options) -> Rows:
    """Files have been sampled already, by their scan."""
    rows = sample_rows(*dataset.shape, options)
    is_taken = dataset.spill is not None or len(rows) == len(dataset.resident)
    return dataset.resident if is_taken else dataset.resident[rows]


def tuned_plan(
    X: np.ndarray, targets: np.ndarray, n_rows: int, tuning: TuningResult, options: Options
) -> Plan:
    """The plan from a sample (X, targets) of `n_rows` rows, before its router has grown."""
    n_clusters, overlap = options.cluster_count(n_rows, X.shape[1]), options.halo_share(X.shape[1])
    spread, candidate = column_sizes(targets - targets.mean(axis=0)), tuning.candidate
    scaling, kernel = candidate.in_own_units()
    allow_float32 = n_rows >= FLOAT32_FROM and candidate.alpha > 0 and kernel.is_stationary
    # Wide points are most of a model's memory, and of a prediction's time.
    compact = allow_float32 and X.shape[1] >= WIDE
    some = scaling(X[:: len(X) // 1000 + 1])
    ridge = candidate.alpha / variance_of(kernel.diagonal(some)) if compact else 0.0
    compact = compact and float32_is_safe(some, ridge)
    gaps = tuning.gap_errors
    growth = fit_growth(gaps) if gaps else ()
    local = LocalSettings(
        kernel,
        candidate.alpha,
        allow_float32,
        may_roughen=options.may_roughen(kernel, candidate.alpha),
        spread=tuple(spread.tolist()),
        n_probes=_probe_count(n_clusters, options),
        seed=options.seed,
        keep_factors=options.keep_factors,
        growth=growth,
        probes_reserved=tuning.needs_reserved_rows,
        likelihood=options.likelihood,
        reach=tried_reach(gaps) if gaps and growth else 0.0,
        caution=math.exp(candidate.optimism),
        pools=candidate.pooled > 0,
        rounding=ROUNDING * (allow_float32 and isinstance(options.kernel, str)),
    )
    dtype, centred = "float32" if compact else "float64", options.coarse is not None
    checks = _check_points(some, kernel)
    return Plan(scaling, dtype, candidate.kernel, overlap, Router(0, 1), local, centred, 0, checks)


def _probe_count(n_clusters: int, options: Options) -> int:
    """For each cluster. Their errors cost the cube of their number, which only few can afford."""
    most = np.clip(2 * MOST_PROBES // n_clusters, CHEAP_PROBES, MOST_PROBES)
    share = options.budget.validation_rows // n_clusters
    return int(np.clip(share, LEAST_PROBES, most if options.keep_factors else LEAST_PROBES))


def _check_points(points: np.ndarray, kernel: Kernel) -> np.ndarray | None:
    """Near ones and far ones, so that kernels of any length scale differ on them."""
    if "code" not in describe_kernel(kernel):
        return None
    order = np.argsort(np.abs(points - points[0]).sum(axis=1))
    return points[np.union1d(order[:16], order[:: len(order) // 16 + 1])]


def sized(plan: Plan, router: Router, n_rows: int, n_distinct: int, options: Options) -> Plan:
    """The plan with its router, and with what follows from the number of clusters."""
    count = _probe_count(router.n_clusters, options)
    n_probes = math.ceil(count * n_distinct / n_rows)  # each multiplies it by its own repeats
    total = n_probes * router.n_clusters * n_rows / n_distinct
    share = min(1.0, 2 * options.budget.validation_rows / total)
    local = replace(plan.local, n_probes=n_probes, probe_share=share)
    limit = options.size_limit(n_distinct, router.n_clusters, plan.overlap)
    return replace(plan, router=router, local=local, size_limit=limit)


def splitting(targets: np.ndarray, n_columns: int, options: Options) -> SplitOptions:
    starts = options.budget.wide_starts if n_columns >= WIDE else 1
    return SplitOptions(Selector(options.centers, max_iter=50), targets, starts)


@dataclass(frozen=True)
class Draft:
    """What the sample decides. The plan's router is a trunk, whose cells may be cut up further."""

    plan: Plan
    basis: Basis | None
    points: np.ndarray  # of the sample
    counts: np.ndarray  # of the clusters that each cell should come to hold


def draft_plan(
    X: np.ndarray,
    targets: np.ndarray,
    n_rows: int,
    tuning: TuningResult,
    options: Options,
    pool: Pool,
) -> Draft:
    """From a sample (X, targets) of `n_rows` rows. If that is all of them, the router is whole."""
    rng, n_clusters = np.random.default_rng(options.seed), options.cluster_count(n_rows, X.shape[1])
    plan, candidate = tuned_plan(X, targets, n_rows, tuning, options), tuning.candidate

    report("Clustering")
    points = all_points = plan.points(X)
    first, _ = distinct_rows(points)
    n_distinct = n_rows * len(first) // len(X)
    if len(first) < len(points):  # repeats cost a cluster nothing, and no border can part them
        points, targets = points[first], targets[first]
        if options.n_clusters == "auto":
            n_clusters = options.cluster_count(n_distinct, X.shape[1])
        n_clusters = min(n_clusters, n_distinct)
    require_room(n_distinct * min(1.0, (1 + plan.overlap) / n_clusters))
    n_cells = n_clusters if len(X) == n_rows else branch_count(n_rows, X.shape[1], options)
    counts = split_evenly(n_clusters, min(n_cells, n_clusters, len(points)))
    shares = None
    some: np.ndarray | slice = slice(None)
    if len(counts) < min(n_clusters, len(points) // 2):
        shares, most = counts, min(TRUNK_ROWS * len(counts), len(points))
        some = np.sort(rng.choice(len(points), most, replace=False))
    how = splitting(targets[some], X.shape[1], options)
    trunk, _ = partition(points[some], len(counts), plan.overlap, how, rng, pool, shares)
    count = candidate.pooled or options.center_count(len(points), n_clusters) * candidate.centers
    basis = choose_basis(points, targets, plan.local.kernel, candidate, count, options, rng)
    return Draft(sized(plan, trunk, n_rows, n_distinct, options), basis, all_points, counts)
