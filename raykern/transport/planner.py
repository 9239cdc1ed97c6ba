"""One entry to every way of planning the transport between weighted clouds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from raykern.columns.checks import require_option
from raykern.parallel.backend import Backend
from raykern.search.costs import indexed_costs
from raykern.search.results import check_proof, warn_unconverged
from raykern.search.simplex import Pairs, within
from raykern.transport.duals import Duals, HasPotentials
from raykern.transport.exact import ExactPlan, exact_plan
from raykern.transport.instance import Instance
from raykern.transport.matcher import BLOCKS_TOO_SMALL, Matcher, Matching
from raykern.transport.multiscale_plan import MultiscalePlan
from raykern.transport.problem import Problem

METHODS = ("auto", "exact", "multiscale")


@dataclass(frozen=True)
class TransportPlan(HasPotentials):
    """plan[i, j] of X[i]'s mass goes to Y[j]. No plan has a total cost below `lower_bound`."""

    plan: csr_array
    cost: float
    lower_bound: float | None
    converged: bool
    _duals: Duals | None = field(default=None, repr=False, compare=False)


class Moved(NamedTuple):
    """The masses between the clouds' rows, and their total cost."""

    plan: csr_array
    cost: float

    @staticmethod
    def of(instance: Instance, pairs: Pairs) -> "Moved":
        kernel, X, Y = instance.kernel, instance.X, instance.Y
        rows, columns, shares = within(pairs, *instance.shape)
        cost = instance.scale * float(shares @ indexed_costs(kernel, X, Y, rows, columns))
        return Moved(csr_array((instance.scale * shares, (rows, columns)), instance.shape), cost)


def pairs_of(plan: csr_array) -> Pairs:
    listed = plan.tocoo()
    return Pairs(listed.row, listed.col, listed.data)


def planned(matcher: Matcher, instance: Instance, earlier: Duals | None = None) -> TransportPlan:
    """With the matcher's options."""
    n, m = (int(np.count_nonzero(weights)) for weights in (instance.a, instance.b))
    is_exact = matcher.is_exact(n, m, instance.is_partial)
    require_option("With weights, method", matcher.method, METHODS)
    if instance.is_assignment:
        return as_plan(instance, matcher(instance.kernel, instance.X, instance.Y, earlier))
    start = earlier.start_for(instance) if earlier else None
    if not is_exact:
        problem = Problem.of(instance)
        if not matcher.is_exact(len(problem.clouds.X), len(problem.clouds.Y)):  # without repeats
            return _by_blocks(matcher, instance, problem, start.plan if start else None)
    exact = exact_plan(instance, start=start)
    return proven_plan(instance, exact, Moved.of(instance, exact.plan), matcher.backend)


def as_plan(instance: Instance, matching: Matching) -> TransportPlan:
    total, rows = instance.scale, np.arange(len(instance.X))
    plan = csr_array((instance.a, (rows, matching.indices)), instance.shape)
    bound = None if matching.lower_bound is None else total * matching.lower_bound
    return TransportPlan(plan, total * matching.cost, bound, matching.converged, matching._duals)


def proven_plan(
    instance: Instance, exact: ExactPlan, moved: Moved, backend: Backend
) -> TransportPlan:
    duality_gap, duals = instance.scale * exact.duality_gap, Duals(instance, *exact[:2], backend)
    bound = max(moved.cost - duality_gap, 0.0)
    return TransportPlan(*moved, bound, check_proof(moved.cost, duality_gap), duals)


def _by_blocks(
    matcher: Matcher, instance: Instance, problem: Problem, start: Pairs | None
) -> TransportPlan:
    first = None if start is None else problem.between_points(start)
    job = MultiscalePlan(problem.clouds, problem.levels, matcher.certify, matcher.seed, first)
    with matcher.workers(len(problem.clouds.X)) as pool:
        pairs, certificate, converged = pool.coordinate(job)
    if not converged:
        warn_unconverged("The plan", BLOCKS_TOO_SMALL)
    moved, bound, prices = Moved.of(instance, pairs := problem.between_rows(pairs)), None, None
    if certificate is not None:
        bound = min(max(instance.scale * problem.clouds.original(certificate.cost), 0), moved.cost)
        prices = problem.original_prices(certificate.values, certificate.prices)
    return TransportPlan(*moved, bound, converged, Duals(instance, pairs, prices, matcher.backend))
