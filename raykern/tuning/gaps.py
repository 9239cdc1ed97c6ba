"""Hold out a region, and choose the rows about it from which it is predicted."""

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.tuning.folds import SPAN, Holdout
from raykern.tuning.patches import ladder, least

SMALLEST_HOLE, LARGEST_HOLE = 16, 2048  # rows; a larger gap is wider than two clusters
QUERIES = 32  # of a hole's rows, whose errors are much alike
SURROUNDINGS = 160  # rows that stand for the cluster about a hole, thinned with the distance


def largest_hole(n_rows: int) -> int:
    return min(LARGEST_HOLE, n_rows // 10)


class GapCutter:
    def __init__(self, points: np.ndarray):
        self._points, self._norms = points, squared_norms(points)

    def distances(self, anchor: int) -> np.ndarray:
        """Squared, less a constant."""
        return self._norms - self._points @ (2 * self._points[anchor])

    def holdout(
        self,
        distances: np.ndarray,
        ball: np.ndarray,
        removed: np.ndarray,
        rng: np.random.Generator,
        size: int = SURROUNDINGS,
    ) -> Holdout:
        """Some rows of the `ball`, and `size` of the nearest that are not removed."""
        distances[removed] = np.inf
        around = least(distances, min(SPAN, len(distances) - len(removed)))
        return Holdout(around[ladder(len(around), size, rng)], rng.permutation(ball)[:QUERIES])
