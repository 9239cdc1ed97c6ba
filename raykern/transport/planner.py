"""One entry to every way of planning the transport between weighted clouds."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from raykern.columns.checks import require_option
from raykern.kernels.base import Kernel
from raykern.search.costs import indexed_costs
from raykern.search.results import check_proof, warn_unconverged
from raykern.search.simplex import Pairs
from raykern.transport.exact_plan import solve_levels
from raykern.transport.matcher import BLOCKS_TOO_SMALL, Matcher
from raykern.transport.multiscale_plan import MultiscalePlan
from raykern.transport.problem import Problem

METHODS = ("auto", "exact", "multiscale")


@dataclass(frozen=True)
class TransportPlan:
    """plan[i, j] of X[i]'s mass goes to Y[j]. No plan has a total cost below `lower_bound`."""

    plan: csr_array
    cost: float
    lower_bound: float | None
    converged: bool


def pairs_of(plan: csr_array) -> Pairs:
    listed = plan.tocoo()
    return Pairs(listed.row, listed.col, listed.data)


def planned(
    matcher: Matcher,
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
) -> TransportPlan:
    """With the matcher's options, for checked arrays. `b` is scaled to the total of `a`."""
    require_option("With weights, method", matcher.method, METHODS)
    total, shape = float(a.sum()), (len(X), len(Y))
    if len(X) == len(Y) and not np.ptp(a) and not np.ptp(b):  # some optimum is a permutation
        matching = matcher(kernel, X, Y)
        plan = csr_array((a, (np.arange(len(X)), matching.indices)), shape)
        bound = None if matching.lower_bound is None else total * matching.lower_bound
        return TransportPlan(plan, total * matching.cost, bound, matching.converged)
    problem = Problem.of(kernel, X, Y, a, b)
    clouds, duality_gap, bound, converged = problem.clouds, None, None, True
    if matcher.is_exact(len(clouds.X)):
        pairs, _, duality_gap = solve_levels(problem.levels)
    else:
        job = MultiscalePlan(clouds, problem.levels, matcher.certify, matcher.seed)
        with matcher.workers(len(clouds.X)) as pool:
            pairs, bound, converged = pool.coordinate(job)
    if not converged:
        warn_unconverged("The plan", BLOCKS_TOO_SMALL)
    rows, columns, shares = problem.between_rows(pairs)
    cost = float(shares @ indexed_costs(kernel, X, Y, rows, columns))
    if duality_gap is not None:
        bound = cost - duality_gap * clouds.unit
        converged = check_proof(cost, duality_gap * clouds.unit)
    elif bound is not None:
        bound = clouds.original(bound)
    bound = None if bound is None else total * min(max(bound, 0.0), cost)
    plan = csr_array((total * shares, (rows, columns)), shape)
    return TransportPlan(plan, total * cost, bound, converged)
