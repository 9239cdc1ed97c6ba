"""Weighted clouds at every resolution, and the way from a coarse plan to a finer one."""

from dataclasses import dataclass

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
    points: np.ndarray  # (n, d)
    weights: np.ndarray  # (n,) above zero
    parents: np.ndarray  # (n,) the point that stands for each at the next coarser level


@dataclass(frozen=True)
class Level:
    """A transport problem. Its source is the larger cloud, and both have the same total."""

    kernel: Kernel | None
    source: Cloud
    target: Cloud

    def costs(self, pairs: Pairs) -> np.ndarray:
        return indexed_costs(self.kernel, self.source.points, self.target.points, *pairs[:2])

    def finer_plan(self, coarse: Pairs) -> Pairs:
        sides = ((cloud.parents, cloud.weights) for cloud in (self.source, self.target))
        return shared_out(coarse, *sides)


ONE_PAIR = as_pairs(np.zeros(1), np.zeros(1), np.ones(1))  # the plan above the coarsest level


def coarsened(
    kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, a: np.ndarray, b: np.ndarray
) -> list[Level]:
    """From clouds in `kd_order`: the coarsest level first, and each with four times the points."""
    finest = (len(X) - 1).bit_length()
    depths = [*range(finest, COARSEST_DEPTH - 2, -2)] or [finest]
    both = zip(_resolutions(X, a, depths), _resolutions(Y, b, depths))
    return [Level(kernel, *clouds) for clouds in both][::-1]


def _resolutions(points: np.ndarray, weights: np.ndarray, depths: list[int]) -> list[Cloud]:
    """A cell's point is its centre of mass. In many dimensions those huddle together, and their
    prices would mislead the finer level, so they are spread out as the cloud is."""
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
    return clouds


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
