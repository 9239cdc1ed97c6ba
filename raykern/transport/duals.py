"""What a result keeps of its problem: enough to give its potentials, and to start another from."""

from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from raykern.parallel.backend import Backend
from raykern.search.costs import Distance, is_distance, pair_costs
from raykern.search.pricing import best_columns
from raykern.search.simplex import Pairs, within
from raykern.transport.instance import Instance, as_shares
from raykern.transport.multiscale_plan import FIRST_BLOCK, Certificate
from raykern.transport.normalising import Clouds, normalised
from raykern.transport.problem import Problem

NEIGHBOURS, PROBES = 8, 64  # a start serves while points stay among so many of their neighbours


@dataclass(frozen=True)
class Duals:
    instance: Instance
    plan: Pairs  # in the instance's unit of mass, with any slacks
    known: np.ndarray | None  # the prices of Y's rows, if the method found them
    backend: Backend

    @cached_property
    def prices(self) -> np.ndarray:
        """NaN for a row without weight."""
        if self.known is not None:
            return self.known
        problem = Problem.of(self.instance)
        with closing(self.backend.open_pool(max(self.instance.shape) // FIRST_BLOCK + 1)) as pool:
            return problem.original_prices(*pool.coordinate(Certificate(problem.levels))[1:])

    @cached_property
    def potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """f is the c-transform of the prices, so the pair is feasible whatever those are."""
        instance, has_price = self.instance, ~np.isnan(self.prices)
        # Without the weights, since the rows that have none must be told apart too.
        clouds = normalised(instance.kernel, instance.X, instance.Y, is_partial=instance.is_partial)
        prices = self.prices[has_price]
        prices = prices - (prices.min() if instance.is_partial else np.median(prices))
        f, g = _least(clouds, instance.X, instance.Y[has_price], prices), np.empty(len(has_price))
        g[has_price] = -prices
        if instance.is_partial:  # a row that stays behind pays what the dearest that moves does
            f = np.minimum(f, f[within(self.plan, *instance.shape).rows].max())
        if not has_price.all():
            unweighted = _least(clouds.swapped(), instance.Y[~has_price], instance.X, -f)
            g[~has_price] = np.minimum(unweighted, 0 if instance.is_partial else np.inf)
        return f, g

    def start_for(self, instance: Instance) -> "Start | None":
        """None where the weights have changed, or the points have moved far. A solve from the
        coarse levels is then the quicker one."""
        old = self.instance
        if (old.shape, old.X.shape[1]) != (instance.shape, instance.X.shape[1]):
            raise ValueError(
                f"start is a result for clouds of the shapes {old.X.shape} and {old.Y.shape}, and "
                f"these have {instance.X.shape} and {instance.Y.shape}. The rows must be the same."
            )
        pairs = zip(*([as_shares(i.a), as_shares(i.b), i.slacks] for i in (old, instance)))
        if not all(np.allclose(before, after, 1e-13, 0) for before, after in pairs):
            return None
        before, after = _frame(old), _frame(instance)
        is_near = _stays(before.X, after.X) and _stays(before.Y, after.Y)
        is_alike = type(old.kernel) is type(instance.kernel)
        return Start(self, instance, before, after) if is_near and is_alike else None


class HasPotentials:
    _duals: Duals | None

    @property
    def potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """(f, g), with f[i] + g[j] ≤ c(X[i], Y[j]). They are computed when they are first read."""
        if self._duals is None:
            raise AttributeError("This copy of a result has no clouds. Solve its problem again.")
        return self._duals.potentials

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays, so that any later release can read it. A kernel may be code, so a result
        under one loses its clouds."""
        state = dict(vars(self))
        if (duals := state.pop("_duals", None)) is None:
            return state
        given, (rows, columns, masses) = duals.instance, duals.plan
        if is_distance(given.kernel):
            state["_problem"] = {"X": given.X, "Y": given.Y, "a": given.a, "b": given.b}
            state["_problem"] |= {"mass": given.mass, "is_root": given.kernel is not None}
            state["_solution"] = [rows, columns, masses, duals.known]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if given := state.pop("_problem", None):
            *plan, prices = state.pop("_solution")
            kernel = Distance() if given["is_root"] else None
            instance = Instance(kernel, *(given[key] for key in ("X", "Y", "a", "b", "mass")))
            state["_duals"] = Duals(instance, Pairs(*plan), prices, Backend())
        vars(self).update(state)


def duals_of(start: object) -> Duals | None:
    if start is not None and not isinstance(start, HasPotentials):
        raise ValueError(
            f"start must be a result of match or transport_plan; got {type(start).__name__}."
        )
    return getattr(start, "_duals", None)


class Start(NamedTuple):
    """An earlier solution, for clouds that have moved a little."""

    earlier: Duals
    instance: Instance
    before: Clouds
    after: Clouds

    @property
    def plan(self) -> Pairs:
        return self.earlier.plan

    def indices(self) -> np.ndarray | None:
        """The plan as a permutation, if it is one."""
        rows, columns, _ = self.plan
        return columns[np.argsort(rows)].astype(int) if len(rows) == len(self.instance.X) else None

    def prices(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows of X and of Y, in the new original units. Each is that at which the point
        costs its partner what it did, which is right to first order in the move."""
        old, before, after = self.earlier.instance, self.before, self.after
        rows, columns, _ = within(self.plan, *old.shape)
        of_Y = before.own_prices(self.earlier.prices, old.Y)
        spent = pair_costs(old.kernel, before.X[rows], before.Y[columns]) + of_Y[columns]
        of_X = np.full(len(old.X), -spent.max())  # the slack's price, for a row that stayed
        of_X[rows] = -pair_costs(old.kernel, after.X[rows], before.Y[columns]) - of_Y[columns]
        of_Y[columns] = spent - pair_costs(old.kernel, before.X[rows], after.Y[columns])
        X, Y = self.instance.X, self.instance.Y
        return after.swapped().original_prices(of_X, X), after.original_prices(of_Y, Y)


def _frame(instance: Instance) -> Clouds:
    shares = as_shares(instance.a), as_shares(instance.b)
    return normalised(instance.kernel, instance.X, instance.Y, *shares, instance.is_partial)


def _least(clouds: Clouds, X: np.ndarray, Y: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """minⱼ c(xᵢ, yⱼ) + priceⱼ in the original units. The search runs in the clouds' own."""
    x, y = clouds.moves[0](X), clouds.moves[1](Y)
    best = best_columns(clouds.kernel, x, y, clouds.own_prices(prices, Y), 1).columns[:, 0]
    return pair_costs(clouds.kernel, X, Y[best]) + prices[best]


def _stays(before: np.ndarray, after: np.ndarray) -> bool:
    some = slice(None, None, len(after) // PROBES + 1)
    near = best_columns(None, after[some], after, np.zeros(len(after)), NEIGHBOURS + 1).costs
    return bool(pair_costs(None, before, after).mean() <= near[:, -1].mean())
