"""The optimal matching of two clouds of equal size."""

from typing import NamedTuple

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.kernels.base import Kernel
from raykern.search.auction import Auction, auction
from raykern.search.costs import cached_if_small, costs_between, pair_costs
from raykern.transport.candidates import finer_prices
from raykern.transport.exact_plan import EXACT, solve_levels
from raykern.transport.normalising import normalised
from raykern.transport.problem import Problem

COLD_UP_TO = 512  # smaller auctions end before a warm start would pay


def suits_simplex(kernel: Kernel | None, n: int, d: int) -> bool:
    """There it is three to ten times as fast as the auction, which wins in more dimensions. For
    fewer points the gain would not pay for compiling it."""
    return kernel is None and d <= 3 and n > 4096


def exact_matching(
    kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, tolerance: float = EXACT
) -> tuple[np.ndarray, float]:
    """(indices, duality gap): X[i] goes to Y[indices[i]], at most that far above the least mean
    cost."""
    clouds = normalised(kernel, X, Y)
    if not clouds.unit:  # one cloud is a single point, and every matching costs the same
        return np.arange(len(X)), 0.0
    if kernel is None and X.shape[1] == 1:  # on a line, the optimum keeps the order
        return np.argsort(Y[:, 0])[np.argsort(np.argsort(X[:, 0]))], 0.0
    if suits_simplex(kernel, *X.shape):
        indices, duality_gap = _by_simplex(X, Y, tolerance)
        cost = pair_costs(None, X, Y[indices]).mean()
        # A larger duality gap means that far groups have cost the simplex its digits.
        if min(duality_gap, cost) <= 1000 * tolerance * cost:
            return indices, duality_gap
    solved = solve(kernel, clouds.X, clouds.Y, tolerance)
    return solved.auction.columns, solved.auction.duality_gap * clouds.unit


def _by_simplex(X: np.ndarray, Y: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """A plan without cycles moves whole rows, but for rounding."""
    problem = Problem.of(None, X, Y, np.ones(len(X)), np.ones(len(Y)))
    plan, _, duality_gap = solve_levels(problem.levels, tolerance)
    rows, columns, masses = problem.between_rows(plan)
    whole = masses > 0.5 / len(X)
    return columns[whole][np.argsort(rows[whole])], duality_gap * problem.clouds.unit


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
