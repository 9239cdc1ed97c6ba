"""From users' weighted clouds to the problem that the solvers take, and back."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raykern.data.repeats import distinct_rows
from raykern.search.kd_order import kd_order
from raykern.search.simplex import Pairs, as_pairs
from raykern.transport.instance import Instance, as_shares
from raykern.transport.levels import Cloud, Level, depths_for, resolutions, shared_out
from raykern.transport.normalising import Clouds, normalised

# Where equal weights should cancel, rounding leaves less than this of the total, and of the lighter
# of a pair's points.
DUST, POINT_DUST = 1e-15, 1e-10
FRAME_POINTS = 4096  # of a reference, whose moments then err by 2%


class _Rows(NamedTuple):
    """Those that have a weight, and the distinct point of each. A slack is the row after all."""

    numbers: np.ndarray
    weights: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Support:
    """A cloud's distinct points that have a weight, as they were given. Repeated points would tie
    in every row's choices, and crowd out the others."""

    points: np.ndarray
    shares: np.ndarray
    rows: _Rows
    n_rows: int

    @staticmethod
    def of(points: np.ndarray, weights: np.ndarray) -> "Support":
        numbers = np.flatnonzero(shares := as_shares(weights))
        first, slots = distinct_rows(points[numbers])
        rows = _Rows(numbers, shares[numbers], slots)
        return Support(points[numbers[first]], np.bincount(slots, rows.weights), rows, len(points))

    def in_order(self, order: np.ndarray) -> "Support":
        rows = self.rows._replace(slots=np.argsort(order)[self.rows.slots])
        return Support(self.points[order], self.shares[order], rows, self.n_rows)

    def rows_with(self, total: float, slack: float) -> _Rows:
        rows, extra = self.rows, (self.n_rows, slack, len(self.points))
        rows = rows._replace(weights=total * rows.weights)
        return _Rows(*map(np.append, rows, extra)) if slack else rows


@dataclass(frozen=True)
class Reference:
    """A cloud that many others are moved onto, with its levels ready."""

    support: Support
    resolutions: list[Cloud]

    @staticmethod
    def of(points: np.ndarray, weights: np.ndarray) -> "Reference":
        support = Support.of(points, weights)
        support = support.in_order(_leaf_order(support.points))
        depths = depths_for(len(support.points))
        return Reference(support, resolutions(support.points, support.shares, depths))


@dataclass(frozen=True)
class Problem:
    """Distinct points with weights above zero, normalised, and with the larger cloud first."""

    clouds: Clouds
    levels: list[Level]
    _supports: list[Support]
    _rows: list[_Rows]
    _is_swapped: bool

    @staticmethod
    def of(instance: Instance, reference: Reference | None = None) -> "Problem":
        """A `reference` is that of Y, and serves where Y is the larger cloud."""
        of_X = Support.of(instance.X, instance.a)
        of_Y = reference.support if reference else Support.of(instance.Y, instance.b)
        is_swapped = len(of_X.points) < len(of_Y.points)
        turn = slice(None, None, -1 if is_swapped else 1)
        (source, target), is_ready = [of_X, of_Y][turn], reference is not None and is_swapped
        some = slice(None, None, len(source.points) // FRAME_POINTS + 1 if is_ready else 1)
        shares = as_shares(source.shares[some]), target.shares
        clouds = normalised(
            instance.kernel, source.points[some], target.points, *shares, instance.is_partial
        )
        depths = depths_for(len(source.points))
        if reference is not None and is_ready:
            sources = [replace(c, points=clouds.moves[0](c.points)) for c in reference.resolutions]
        else:
            source = source.in_order(order := _leaf_order(clouds.X))
            sources = resolutions(clouds.X[order], source.shares, depths)
        target = target.in_order(order := _leaf_order(clouds.Y))
        targets = resolutions(clouds.Y[order], target.shares, depths)
        first, second = zip(instance.totals[turn], instance.slacks[turn])
        levels = [
            Level(instance.kernel, x.weighing(*first), y.weighing(*second))
            for x, y in zip(sources, targets)
        ]
        clouds = replace(clouds, X=sources[-1].points, Y=targets[-1].points)
        rows = [source.rows_with(*first), target.rows_with(*second)]
        return Problem(clouds, levels, [source, target], rows, is_swapped)

    def between_rows(self, plan: Pairs) -> Pairs:
        """The last level's plan, between the rows as they were given, and any slacks."""
        source, target = self._rows
        rows, columns, masses = shared_out(plan, *((r.slots, r.weights) for r in self._rows))
        lighter = np.minimum(source.weights[rows], target.weights[columns])
        kept = masses > np.minimum(DUST, POINT_DUST * lighter)
        ends = source.numbers[rows[kept]], target.numbers[columns[kept]]
        return Pairs(*(ends[::-1] if self._is_swapped else ends), masses[kept])

    def between_points(self, plan: Pairs) -> Pairs:
        """The inverse of `between_rows`. A pair may then come more than once."""
        ends = (plan.columns, plan.rows) if self._is_swapped else (plan.rows, plan.columns)
        rows, columns = (r.slots[np.searchsorted(r.numbers, at)] for r, at in zip(self._rows, ends))
        return as_pairs(rows, columns, plan.values)

    def original_prices(self, values: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Of Y's rows as they were given, and NaN for those without weight, from the last level's
        dual solution."""
        support = self._supports[not self._is_swapped]
        clouds, own = (
            (self.clouds.swapped(), -values) if self._is_swapped else (self.clouds, prices)
        )
        own = clouds.original_prices(own[: len(support.points)], support.points)
        (each := np.full(support.n_rows, np.nan))[support.rows.numbers] = own[support.rows.slots]
        return each

    def own_prices(self, of_X: np.ndarray, of_Y: np.ndarray) -> np.ndarray:
        """The last level's, from the original prices of both clouds' rows."""
        support, original = self._supports[1], of_X if self._is_swapped else of_Y
        (each := np.empty(len(support.points)))[support.rows.slots] = original[support.rows.numbers]
        return self.clouds.own_prices(each, support.points)


def _leaf_order(points: np.ndarray) -> np.ndarray:
    return kd_order(points, (len(points) - 1).bit_length())
