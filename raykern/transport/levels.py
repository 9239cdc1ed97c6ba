"""Weighted clouds at every resolution, and the way from a coarse plan to a finer one."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.parallel.jit import jit
from raykern.search.costs import indexed_costs
from raykern.search.kd_order import cell_bounds
from raykern.search.simplex import Pairs, as_pairs

COARSEST_DEPTH = 6  # 64 cells are solved at once from any plan
MOST_STRETCH = 4.0


@dataclass(frozen=True)
class Cloud:
    """In partial transport it has one more weight than points. That *slack* stands nowhere, and
    takes at no cost what the other cloud does not move."""

    points: np.ndarray  # (n, d)
    weights: np.ndarray  # (n,) above zero
    parents: np.ndarray  # (n,) the point that stands for each at the next coarser level

    @property
    def has_slack(self) -> bool:
        return len(self.weights) > len(self.points)

    def weighing(self, total: float, slack: float) -> "Cloud":
        """From one whose weights are shares."""
        if not slack:
            return replace(self, weights=total * self.weights)
        parents = np.append(self.parents, self.parents[-1] + 1)
        return Cloud(self.points, np.append(total * self.weights, slack), parents)


@dataclass(frozen=True)
class Level:
    """A transport problem. Its source is the larger cloud, and both have the same total."""

    kernel: Kernel | None
    source: Cloud
    target: Cloud

    def costs(self, pairs: Pairs) -> np.ndarray:
        X, Y, (rows, columns, _) = self.source.points, self.target.points, pairs
        if not (self.source.has_slack or self.target.has_slack):
            return indexed_costs(self.kernel, X, Y, rows, columns)
        # Mass between the two slacks would move too much of the clouds, so it has a price.
        costs, real = 1.0 * ((rows == len(X)) & (columns == len(Y))), rows < len(X)
        if (real := real & (columns < len(Y))).any():
            costs[real] = indexed_costs(self.kernel, X, Y, rows[real], columns[real])
        return costs

    def finer_plan(self, coarse: Pairs) -> Pairs:
        sides = ((cloud.parents, cloud.weights) for cloud in (self.source, self.target))
        return shared_out(coarse, *sides)

    def root_plan(self) -> Pairs:
        """The plan above the coarsest level, where each cloud is one point and any slack."""
        source, target = (np.bincount(c.parents, c.weights) for c in (self.source, self.target))
        moved = max(source[0] - target[1:].sum(), np.finfo(float).tiny)
        pairs = [(0, 0, moved), *((0, 1, left) for left in target[1:])]
        return as_pairs(*np.transpose([*pairs, *((1, 0, left) for left in source[1:])]))


def depths_for(n: int) -> list[int]:
    """In a k-d tree of n points, the finest level first, and each with a quarter of the cells."""
    finest = (n - 1).bit_length()
    return [*range(finest, COARSEST_DEPTH - 2, -2)] or [finest]


def resolutions(points: np.ndarray, weights: np.ndarray, depths: list[int]) -> list[Cloud]:
    """From a cloud in `kd_order` whose weights are shares, the coarsest first.

    A cell's point is its centre of mass. In many dimensions those huddle together, and their
    prices would mislead the finer level, so they are spread out as the cloud is.
    """
    clouds: list[Cloud] = []
    n, centre = len(points), weights @ points
    variance, bounds = weights @ squared_norms(points - centre), np.arange(n + 1)
    for depth in [*depths[1:], 0]:
        fine, bounds = bounds, cell_bounds(n, depth)
        parents = np.searchsorted(bounds, fine[:-1], "right") - 1
        shown = points
        if clouds and (spread := weights @ squared_norms(points - centre)):
            shown = centre + (points - centre) * min(np.sqrt(variance / spread), MOST_STRETCH)
        clouds.append(Cloud(shown, weights, parents))
        points, weights = mean_by_slot(points, parents, weights)
    return clouds[::-1]


def shared_out(
    plan: Pairs, source: tuple[np.ndarray, np.ndarray], target: tuple[np.ndarray, np.ndarray]
) -> Pairs:
    """A plan between points, from one between their parents. Each side is (parents, weights)."""
    pairs, rows, masses = _north_west(plan.rows, plan.values, *source)
    pairs, columns, masses = _north_west(plan.columns[pairs], masses, *target)
    return as_pairs(rows[pairs], columns, masses)


def _north_west(
    owners: np.ndarray, masses: np.ndarray, parents: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces (pair, child, mass) when each owner's pairs are poured into its children in turn.

    The heaviest come last, so they take the rounding, and the lightest keep all their digits.
    """
    if len(parents) == parents.max() + 1:  # each owner has one child
        (only_children := np.empty_like(parents))[parents] = np.arange(len(parents))
        return np.arange(len(owners)), only_children[owners], masses
    pairs, children = np.lexsort((masses, owners)), np.lexsort((weights, parents))
    ends = (np.cumsum(np.bincount(each)) for each in (owners, parents))
    most = len(pairs) + len(children)
    places, poured = np.empty((2, most), int), np.empty(most)
    count = _pour(masses[pairs], weights[children], *ends, places, poured)
    return pairs[places[0, :count]], children[places[1, :count]], poured[:count]


@jit()
def _pour(
    masses: np.ndarray,
    room: np.ndarray,
    pair_ends: np.ndarray,
    child_ends: np.ndarray,
    places: np.ndarray,
    poured: np.ndarray,
) -> int:
    pair = child = count = 0
    for owner in range(len(pair_ends)):
        while pair < pair_ends[owner]:
            empties = child + 1 == child_ends[owner] or (
                pair + 1 < pair_ends[owner] and masses[pair] <= room[child]
            )
            amount = masses[pair] if empties else room[child]
            places[0, count], places[1, count], poured[count] = pair, child, amount
            masses[pair], room[child] = masses[pair] - amount, room[child] - amount
            pair, child, count = pair + empties, child + (not empties), count + (amount > 0)
        child = child_ends[owner]
    return count
