"""One entry to every way of matching two clouds."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.columns.checks import require_option
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import in_kernel_units, untuned_kernel
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.parallel.progress import report
from raykern.search.costs import pair_costs
from raykern.search.results import warn_unconverged
from raykern.transport.block_smoothing import BlockSmoothing
from raykern.transport.exact import exact_matching, normalised
from raykern.transport.pairing import FIRST_BLOCK, SMALL_GAIN, MultiscaleMatching
from raykern.transport.smoothing import MOST_AXES, leading_axes
from raykern.transport.swapping import swap_matching

METHODS = ("auto", "exact", "swap", "multiscale")
EXACT_UP_TO = 10_000  # a few seconds; the exact method's time grows as the square
MOST_SWEEPS = 1000


@dataclass(frozen=True)
class Matching:
    """X[i] goes to Y[indices[i]]. No matching has a mean cost below `lower_bound`."""

    indices: np.ndarray
    cost: float
    lower_bound: float | None
    converged: bool


def cost_space(
    cost: str, kernel: Any, X: np.ndarray, Y: np.ndarray
) -> tuple[Kernel | None, np.ndarray, np.ndarray]:
    """The cost's kernel, if it has one, and the clouds in its units."""
    require_option("cost", cost, ["sqeuclidean", "kernel"])
    if cost == "sqeuclidean":
        if kernel != "auto":
            raise ValueError("A kernel is used only with cost='kernel'.")
        return None, X, Y
    unit_kernel, (X, Y) = in_kernel_units(untuned_kernel(kernel, X, Y), X, Y)
    return unit_kernel, X, Y


def equal_counts(n: int, m: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """max(n, m) row numbers of each sample, in which every row comes equally often, within one."""
    first, second = (np.sort(np.resize(rng.permutation(k), max(n, m))) for k in (n, m))
    return first, second


@dataclass(frozen=True)
class Matcher:
    """`match` for arrays that are checked already."""

    method: str
    backend: Backend
    seed: int
    refine: int | str = "auto"
    time_limit: float | None = None
    small_gain: float = SMALL_GAIN

    def __post_init__(self) -> None:
        require_option("method", self.method, METHODS)

    def __call__(self, kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> Matching:
        gap, converged = None, True
        rounds = None if isinstance(self.refine, str) else int(self.refine)
        if self.method == "exact" or (self.method == "auto" and len(X) <= EXACT_UP_TO):
            report("Matching")
            indices, gap = exact_matching(kernel, X, Y)
        elif self.method == "swap":
            indices, converged = swap_matching(
                normalised(kernel, X, Y),
                MOST_SWEEPS if rounds is None else max(rounds, 1),
                np.random.default_rng(self.seed),
            )
        else:
            seconds = np.inf if self.time_limit is None else self.time_limit
            job = MultiscaleMatching(
                normalised(kernel, X, Y), rounds, seconds, self.seed, self.small_gain
            )
            with self.workers(len(X)) as pool:
                indices, converged = pool.coordinate(job)
        one_pass = rounds == 0 and self.method != "swap"  # which is a method, not a cap
        if not converged and not one_pass:
            warn_unconverged("The matching", "raise refine or time_limit.")
        cost = float(pair_costs(kernel, X, Y[indices]).mean())
        return Matching(indices, cost, None if gap is None else max(cost - gap, 0.0), converged)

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
