"""Everything about a fit that a sample of the rows decides."""

import math
from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.partition import SplitOptions, partition
from raykern.clustering.router import Router
from raykern.clustering.selection import Selector
from raykern.kernels.base import Kernel
from raykern.kernels.families import FAMILIES, describe_kernel
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import column_sizes, float32_is_safe, variance_of
from raykern.linalg.least_squares import Basis
from raykern.linalg.repeats import distinct_rows
from raykern.multiscale.local import LocalSettings
from raykern.multiscale.local_fit import require_room
from raykern.parallel.progress import report
from raykern.tuning.choosing import Verdict
from raykern.tuning.coarse_basis import choose_basis
from raykern.tuning.options import WIDE, Options

# Smaller fits are quick anyway, and stay in float64 throughout.
FLOAT32_FROM = 10_000
# Rows to validate on. Where a few errors are most of the RMSE, a smaller sample misses them.
PROBES = 16_384
LEAST_PROBES, CHEAP_PROBES, MOST_PROBES = 16, 400, 2048  # of one cluster
SAMPLE_ROWS = 1 << 18  # the coordinator clusters this many in a few seconds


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


def sample_rows(n_rows: int, n_columns: int, options: Options) -> np.ndarray:
    """The rows to plan on: all of them, or enough to size every cluster to about a tenth."""
    wanted = max(
        min(SAMPLE_ROWS, (1 << 26) // n_columns), 96 * options.cluster_count(n_rows, n_columns)
    )
    if n_rows <= wanted:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng([options.seed, 1]).choice(n_rows, wanted, replace=False))


def tuned_plan(
    X: np.ndarray, targets: np.ndarray, n_rows: int, verdict: Verdict, options: Options
) -> Plan:
    """The plan from a sample (X, targets) of `n_rows` rows, before its router has grown."""
    n_clusters, overlap = options.cluster_count(n_rows, X.shape[1]), options.halo_share(X.shape[1])
    spread, candidate = column_sizes(targets - targets.mean(axis=0)), verdict.candidate
    scaling, kernel = candidate.in_own_units()
    allow_float32 = n_rows >= FLOAT32_FROM and candidate.alpha > 0 and kernel.is_stationary
    # Wide points are most of a model's memory, and of a prediction's time.
    compact = allow_float32 and len(scaling.length) >= WIDE
    some = scaling(X[:: len(X) // 1000 + 1])
    compact = compact and float32_is_safe(
        some, candidate.alpha / variance_of(kernel.diagonal(some))
    )
    local = LocalSettings(
        kernel,
        candidate.alpha,
        allow_float32,
        may_roughen=options.kernel == "auto"
        and candidate.alpha == 0
        and kernel != FAMILIES["matern12"],
        spread=tuple(spread.tolist()),
        n_probes=_probe_count(n_clusters, options),
        seed=options.seed,
        keep_factors=options.keep_factors,
        growth=verdict.growth,
        probes_reserved=verdict.flatters,
    )
    dtype, centred = "float32" if compact else "float64", options.coarse is not None
    return Plan(
        scaling,
        dtype,
        candidate.kernel,
        overlap,
        Router(0, 1),
        local,
        centred,
        0,
        _check_points(some, kernel),
    )


def _probe_count(n_clusters: int, options: Options) -> int:
    """For each cluster. Their errors cost the cube of their number, which only few can afford."""
    most = np.clip(2 * MOST_PROBES // n_clusters, CHEAP_PROBES, MOST_PROBES)
    return int(
        np.clip(PROBES // n_clusters, LEAST_PROBES, most if options.keep_factors else LEAST_PROBES)
    )


def _check_points(points: np.ndarray, kernel: Kernel) -> np.ndarray | None:
    """Near ones and far ones, so that kernels of any length scale differ on them."""
    if "code" not in describe_kernel(kernel):
        return None
    order = np.argsort(np.abs(points - points[0]).sum(axis=1))
    return points[np.union1d(order[:16], order[:: len(order) // 16 + 1])]


def make_plan(
    X: np.ndarray, targets: np.ndarray, n_rows: int, verdict: Verdict, options: Options
) -> tuple[Plan, Basis | None, np.ndarray]:
    """The plan, the coarse basis and X's points, from a sample (X, targets) of `n_rows` rows."""
    rng, n_clusters = np.random.default_rng(options.seed), options.cluster_count(n_rows, X.shape[1])
    plan, candidate = tuned_plan(X, targets, n_rows, verdict, options), verdict.candidate

    report("Clustering")
    points = all_points = plan.points(X)
    first, _ = distinct_rows(points)
    if len(first) < len(points):  # repeats cost a cluster nothing, and no border can part them
        points, targets, n_rows = points[first], targets[first], n_rows * len(first) // len(X)
        fewer = options.cluster_count(n_rows, X.shape[1]) if options.n_clusters == "auto" else None
        n_clusters = min(fewer or n_clusters, len(points))
        # Each cluster multiplies this by its own rows' repeats.
        n_probes = math.ceil(_probe_count(n_clusters, options) * len(first) / len(X))
        plan = replace(plan, local=replace(plan.local, n_probes=n_probes))
    require_room(n_rows * min(1.0, (1 + plan.overlap) / n_clusters))
    splitting = SplitOptions(Selector(options.centers, max_iter=50), targets)
    router, _ = partition(points, n_clusters, plan.overlap, splitting, rng)
    plan = replace(
        plan, router=router, size_limit=options.size_limit(n_rows, n_clusters, plan.overlap)
    )
    count = options.center_count(len(points), n_clusters) * candidate.centers
    basis = choose_basis(points, targets, plan.local.kernel, candidate.trend, count, options, rng)
    return plan, basis, all_points
