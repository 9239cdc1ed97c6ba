"""Optimal matchings and plans: which solver serves, and from where it starts."""

from typing import NamedTuple

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.kernels.base import Kernel
from raykern.search.auction import Auction, auction
from raykern.search.costs import cached_if_small, costs_between, is_distance, pair_costs
from raykern.search.simplex import Pairs, within
from raykern.transport.candidates import finer_prices
from raykern.transport.coarse_to_fine import solve_levels
from raykern.transport.duals import Start
from raykern.transport.exact_plan import EXACT, improved, suits_simplex
from raykern.transport.instance import Instance
from raykern.transport.normalising import Clouds, normalised
from raykern.transport.problem import Problem, Reference

COLD_UP_TO = 512  # smaller auctions end before a warm start would pay


class ExactPlan(NamedTuple):
    plan: Pairs  # between the rows and any slacks, in the instance's unit of mass
    prices: np.ndarray  # of Y's rows
    duality_gap: float  # in the same unit


class ExactMatching(NamedTuple):
    indices: np.ndarray
    prices: np.ndarray
    duality_gap: float  # of the mean cost


def exact_plan(
    instance: Instance,
    tolerance: float = EXACT,
    start: Start | None = None,
    reference: Reference | None = None,
) -> ExactPlan:
    problem = Problem.of(instance, reference)
    if start is None:
        solved = solve_levels(problem.levels, tolerance)
    else:
        level, prices = problem.levels[-1], problem.own_prices(*start.prices())
        plan = problem.between_points(start.plan)
        if level.target.has_slack:  # whose price is what the dearest of the pairs pays
            moved = within(plan, len(level.source.points), len(prices))
            prices = np.append(prices, (level.costs(moved) + prices[moved.columns]).max())
        solved = improved(level, plan, prices, tolerance, True)
    prices = problem.original_prices(solved.values, solved.prices)
    duality_gap = solved.duality_gap * problem.clouds.unit
    return ExactPlan(problem.between_rows(solved.plan), prices, duality_gap)


def exact_matching(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    tolerance: float = EXACT,
    start: Start | None = None,
    reference: Reference | None = None,
) -> ExactMatching:
    """X[i] goes to Y[indices[i]]. Y may be the longer."""
    if len(X) < len(Y):
        return _by_simplex(kernel, X, Y, tolerance, start, reference)
    clouds = normalised(kernel, X, Y)
    if not clouds.unit:  # one cloud is a single point, and every matching costs the same
        return ExactMatching(np.arange(len(X)), clouds.original_prices(np.zeros(len(Y)), Y), 0.0)
    if X.shape[1] == 1 and is_distance(kernel):
        return _on_a_line(kernel, X, Y)
    if suits_simplex(kernel, *X.shape):
        matching = _by_simplex(kernel, X, Y, tolerance, start, None)
        cost = pair_costs(None, X, Y[matching.indices]).mean()
        # A larger duality gap means that far groups have cost the simplex its digits.
        if min(matching.duality_gap, cost) <= 1000 * tolerance * cost:
            return matching
    indices, prices, duality_gap = _by_auction(clouds, Y, tolerance, start)
    return ExactMatching(indices, clouds.original_prices(prices, Y), duality_gap * clouds.unit)


def _on_a_line(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> ExactMatching:
    """The optimum keeps the order, at the prices that tie each row with the next one's partner."""
    rows, columns, prices = np.argsort(X[:, 0]), np.argsort(Y[:, 0]), np.zeros(len(Y))
    x, y = X[rows[:-1]], Y[columns]
    prices[columns[1:]] = np.cumsum(pair_costs(kernel, x, y[:-1]) - pair_costs(kernel, x, y[1:]))
    return ExactMatching(columns[np.argsort(rows)], prices, 0.0)


def _by_simplex(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    tolerance: float,
    start: Start | None,
    reference: Reference | None,
) -> ExactMatching:
    """A plan without cycles moves whole rows, but for rounding."""
    instance = Instance.of_matching(kernel, X, Y)
    (rows, columns, masses), prices, duality_gap = exact_plan(instance, tolerance, start, reference)
    whole = (masses > 0.5 / len(Y)) & (rows < len(X))
    indices = columns[whole][np.argsort(rows[whole])]
    return ExactMatching(indices, prices, duality_gap * instance.scale)


def _by_auction(clouds: Clouds, Y: np.ndarray, tolerance: float, start: Start | None) -> Auction:
    if start is None or (indices := start.indices()) is None:
        return solve(clouds.kernel, clouds.X, clouds.Y, tolerance).auction
    held = indices, pair_costs(clouds.kernel, clouds.X, clouds.Y[indices])
    costs = costs_between(clouds.kernel, clouds.X, clouds.Y)
    return auction(costs, tolerance, start=clouds.own_prices(start.prices()[1], Y), held=held)


class Solved(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    auction: Auction


def solve(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    tolerance: float,
    max_duality_gap: float = np.inf,
    like: Solved | None = None,
) -> Solved:
    """An auction that starts from the prices of clouds like these: a quarter of them, if many."""
    if like is None and len(X) > COLD_UP_TO:
        x, y = _quarters(X, Y)
        like = solve(kernel, x, y, 1e-2)
    start = None
    if like is not None:
        columns, prices, _ = like.auction
        spent = pair_costs(kernel, like.X, like.Y[columns]) + prices[columns]
        start = finer_prices(kernel, like.X, spent, Y, None)
    costs = cached_if_small(costs_between(kernel, X, Y))
    return Solved(X, Y, auction(costs, tolerance, max_duality_gap, start))


def _quarters(X: np.ndarray, Y: np.ndarray) -> list[np.ndarray]:
    """Evenly spread rows, chosen alike in both clouds, so that they add little noise."""
    bounds = block_bounds(len(X), 64)
    orders = split_together([X, Y], bounds, np.random.default_rng(0))
    blocks = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    ordered = X[orders[0]], Y[orders[1]]
    return [cloud[np.lexsort((cloud.sum(axis=1), blocks))[::4]] for cloud in ordered]
