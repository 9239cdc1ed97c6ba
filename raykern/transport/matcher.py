"""One entry to every way of matching two clouds."""

from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from raykern.columns.checks import require_flag, require_option
from raykern.kernels.base import Kernel
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.parallel.progress import report
from raykern.search.costs import pair_costs
from raykern.search.results import check_proof, warn_unconverged
from raykern.search.simplex import as_pairs
from raykern.transport.block_smoothing import BlockSmoothing
from raykern.transport.duals import Duals, HasPotentials
from raykern.transport.exact import ExactMatching, exact_matching
from raykern.transport.instance import Instance, as_shares
from raykern.transport.multiscale_plan import Certificate
from raykern.transport.normalising import normalised
from raykern.transport.pairing import FIRST_BLOCK, MultiscaleMatching
from raykern.transport.problem import Problem
from raykern.transport.smoothing import MOST_AXES, leading_axes
from raykern.transport.swapping import swap_matching

METHODS = ("auto", "exact", "swap", "multiscale")
EXACT_UP_TO = 10_000  # rows of each cloud, or as many pairs: a few seconds in any dimension
MOST_SWEEPS = 1000
BLOCKS_TOO_SMALL = (
    "use method='exact'. The largest blocks still gained, as they do for two samples of one "
    "distribution. With certify=True, match and transport_plan bound the excess."
)


@dataclass(frozen=True)
class Matching(HasPotentials):
    """X[i] goes to Y[indices[i]]. No matching has a mean cost below `lower_bound`."""

    indices: np.ndarray
    cost: float
    lower_bound: float | None
    converged: bool
    _duals: Duals | None = field(default=None, repr=False, compare=False)


def proven_matching(instance: Instance, exact: ExactMatching, backend: Backend) -> Matching:
    cost = float(pair_costs(instance.kernel, instance.X, instance.Y[exact.indices]).mean())
    duals = _duals(instance, exact.indices, exact.prices, backend)
    is_proven = check_proof(cost, exact.duality_gap)
    return Matching(exact.indices, cost, max(cost - exact.duality_gap, 0.0), is_proven, duals)


def _duals(
    instance: Instance, indices: np.ndarray, prices: np.ndarray | None, backend: Backend
) -> Duals:
    """The rows of Y that are left over go with X's slack."""
    n, m = instance.shape
    (rows := np.full(m, n))[indices] = np.arange(n)
    return Duals(instance, as_pairs(rows, np.arange(m), np.full(m, 1 / m)), prices, backend)


def drawn_evenly(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Row numbers, in which each row comes as often as its share of `count`, within one."""
    order = rng.permutation(np.flatnonzero(weights))
    ends = np.cumsum(as_shares(weights[order]))[:-1]
    return order[np.searchsorted(ends, (np.arange(count) + rng.random()) / count, "right")]


def repeat_count(a: np.ndarray, b: np.ndarray) -> int:
    """The size of the larger of two weighted clouds, to which a matching repeats their rows."""
    return int(max(np.count_nonzero(a), np.count_nonzero(b)))


@dataclass(frozen=True)
class Matcher:
    """`match` for arrays that are checked already."""

    method: str
    backend: Backend
    seed: int
    refine: int | str = "auto"
    time_limit: float | None = None
    certify: bool = False
    is_rough: bool = False  # see `Stopping`

    def __post_init__(self) -> None:
        require_option("method", self.method, METHODS)
        require_flag("certify", self.certify)

    def is_exact(self, n: int, m: int, is_partial: bool = False) -> bool:
        if is_partial and self.method not in ("auto", "exact"):
            raise ValueError(
                f"method={self.method!r} moves all of both clouds. To leave some rows behind, "
                "use method='exact' or 'auto'."
            )
        is_small = is_partial or n * m <= EXACT_UP_TO**2
        return self.method == "exact" or (self.method == "auto" and is_small)

    def __call__(
        self, kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, earlier: Duals | None = None
    ) -> Matching:
        instance = Instance.of_matching(kernel, X, Y)
        start = earlier.start_for(instance) if earlier else None
        if self.is_exact(len(X), len(Y), len(X) < len(Y)):
            report("Matching")
            exact = exact_matching(kernel, X, Y, start=start)
            return proven_matching(instance, exact, self.backend)
        rounds = None if isinstance(self.refine, str) else int(self.refine)
        clouds, first = normalised(kernel, X, Y), start.indices() if start else None
        if self.method == "swap":
            sweeps = MOST_SWEEPS if rounds is None else max(rounds, 1)
            rng = np.random.default_rng(self.seed)
            indices, converged = swap_matching(clouds, sweeps, rng, first)
            ending, (bound, prices) = "converged" if converged else "limit", self._bound(instance)
        else:
            seconds = np.inf if self.time_limit is None else self.time_limit
            job = MultiscaleMatching(clouds, rounds, seconds, self.seed, self.is_rough, first)
            with self.workers(len(X)) as pool:
                (indices, ending), (bound, prices) = pool.coordinate(job), self._bound(instance)
        one_pass = rounds == 0 and self.method != "swap"  # which is a method, not a cap
        if ending != "converged" and not one_pass:
            remedy = BLOCKS_TOO_SMALL if ending == "blocks" else "raise refine or time_limit."
            warn_unconverged("The matching", remedy)
        cost = float(pair_costs(kernel, X, Y[indices]).mean())
        bound = None if bound is None else min(max(bound, 0.0), cost)
        duals = _duals(instance, indices, prices, self.backend)
        return Matching(indices, cost, bound, ending == "converged", duals)

    def _bound(self, instance: Instance) -> tuple[float | None, np.ndarray | None]:
        """With the prices that give it."""
        if not self.certify:
            return None, None
        problem = Problem.of(instance)
        with self.workers(len(instance.X)) as pool:
            cost, values, prices = pool.coordinate(Certificate(problem.levels))
        return problem.clouds.original(cost), problem.original_prices(values, prices)

    def repeated_rows(self, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        """Equally many row numbers of two clouds with these weights, for a matching."""
        count, rng = repeat_count(a, b), np.random.default_rng(self.seed)
        return [np.sort(drawn_evenly(weights, count, rng)) for weights in (a, b)]

    def workers(self, n_rows: int) -> "closing[Pool]":
        return closing(self.backend.open_pool(-(-n_rows // FIRST_BLOCK)))

    def between(self, X: np.ndarray, Y: np.ndarray, on_axes: bool = False) -> Matching:
        """By squared distance or, in unequal dimensions, by the interpolant's squared gradient.

        That descent starts from the matching of the clouds' leading axes, whose cost it reports.
        `on_axes` says that Y's columns are those axes already.
        """
        if X.shape[1] == Y.shape[1]:
            return self(None, X, Y)
        shared = min(X.shape[1], Y.shape[1], MOST_AXES)
        if not on_axes:
            Y = leading_axes(Y, min(Y.shape[1], MOST_AXES))
        start = self(None, leading_axes(X, shared) if X.shape[1] > shared else X, Y[:, :shared])
        with self.workers(len(X)) as pool:
            order = pool.coordinate(BlockSmoothing(X, Y[start.indices], self.seed))
        return Matching(start.indices[order], start.cost, None, start.converged)
