"""From users' weighted clouds to the problem that the solvers take, and back."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.data.repeats import distinct_rows
from raykern.kernels.base import Kernel
from raykern.search.kd_order import kd_order
from raykern.search.simplex import Pairs
from raykern.transport.levels import Level, coarsened, shared_out
from raykern.transport.normalising import Clouds, normalised

# Where equal weights should cancel, rounding leaves less than this of the total, and of the lighter
# of a pair's points.
DUST, POINT_DUST = 1e-15, 1e-10


def as_shares(weights: np.ndarray) -> np.ndarray:
    scaled = weights / weights.max()
    return scaled / scaled.sum()


@dataclass(frozen=True)
class _Support:
    """The rows that have a weight, and the distinct point of each."""

    rows: np.ndarray
    shares: np.ndarray
    slots: np.ndarray


@dataclass(frozen=True)
class Problem:
    """Distinct points with shares above zero, normalised, and with the larger cloud first."""

    clouds: Clouds
    levels: list[Level]
    _supports: tuple[_Support, _Support]
    _is_swapped: bool

    @staticmethod
    def of(
        kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> "Problem":
        sides = [_distinct(X, a), _distinct(Y, b)]
        is_swapped = len(sides[0][0]) < len(sides[1][0])
        (X, source), (Y, target) = sides[::-1] if is_swapped else sides
        a, b = (np.bincount(side.slots, side.shares) for side in (source, target))
        clouds = normalised(kernel, X, Y, a, b)
        x, y = (kd_order(cloud, (len(cloud) - 1).bit_length()) for cloud in (clouds.X, clouds.Y))
        source = replace(source, slots=np.argsort(x)[source.slots])
        target = replace(target, slots=np.argsort(y)[target.slots])
        clouds = replace(clouds, X=clouds.X[x], Y=clouds.Y[y])
        levels = coarsened(kernel, clouds.X, clouds.Y, a[x], b[y])
        return Problem(clouds, levels, (source, target), is_swapped)

    def between_rows(self, plan: Pairs) -> Pairs:
        """The last level's plan, between the rows as they were given."""
        source, target = self._supports
        rows, columns, masses = shared_out(plan, *((s.slots, s.shares) for s in (source, target)))
        lighter = np.minimum(source.shares[rows], target.shares[columns])
        kept = masses > np.minimum(DUST, POINT_DUST * lighter)
        ends = source.rows[rows[kept]], target.rows[columns[kept]]
        return Pairs(*(ends[::-1] if self._is_swapped else ends), masses[kept])


def _distinct(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, _Support]:
    """Repeated points would tie in every row's choices, and crowd out the others."""
    rows = np.flatnonzero(shares := as_shares(weights))
    first, slots = distinct_rows(points[rows])
    return points[rows[first]], _Support(rows, shares[rows], slots)
