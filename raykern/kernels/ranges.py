"""The range of each column in training, and what becomes of a cell that is far outside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.kernels.column_loops import column_ranges, rows_outside

# A fill value, such as −9999, is one of a few distinct values far from all the others. A tail has
# no such jump, and a far group of real rows has many values.
FILL_DISTANCE = 20  # times the range of the other cells
MOST_FILL_VALUES = 3
SCREENED_ROWS = 1024  # they give quartiles to a few percent, which spares sorting most columns


@dataclass(frozen=True)
class Ranges:
    """A column that is mostly one value, as a flag or an image's corner is, has no limits."""

    low: np.ndarray  # (d,)
    high: np.ndarray  # (d,)

    @staticmethod
    def of(X: np.ndarray) -> "Ranges":
        """From the least value of each column to the greatest, fill values aside."""
        low, high = column_ranges(X)
        screened = X[:: len(X) // SCREENED_ROWS + 1].astype(float)
        first, third = np.quantile(screened, [0.25, 0.75], axis=0)
        varied, constant = third > first, is_constant(low, high)
        with np.errstate(over="ignore"):
            suspect = np.maximum(high - third, first - low) > FILL_DISTANCE * (third - first)
        for j in np.flatnonzero(varied & suspect):
            low[j], high[j] = _without_fills(np.unique(X[:, j]).astype(float), first[j], third[j])
        limited, high = varied | constant, np.where(constant, low, high)
        return Ranges(np.where(limited, low, -np.inf), np.where(limited, high, np.inf))

    def including(self, X: np.ndarray) -> "Ranges":
        """For rows that come later. No cell that was near the old ranges moves."""
        new = Ranges.of(X)
        low = np.where(np.isfinite(new.low), new.low, X.min(axis=0))
        high = np.where(np.isfinite(new.high), new.high, X.max(axis=0))
        return Ranges(np.minimum(self.low, low), np.maximum(self.high, high))

    @cached_property
    def _fences(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One width beyond either end, and that width."""
        with np.errstate(over="ignore"):
            width = self.high - self.low
            return self.low - width, self.high + width, width

    def far(self, X: np.ndarray) -> np.ndarray:
        """Which cells are beyond the fences. None of a constant column are: it has no effect."""
        below, above = self._fences_that_count
        return (below > X) | (above < X)

    @cached_property
    def _fences_that_count(self) -> tuple[np.ndarray, np.ndarray]:
        below, above, width = self._fences
        return np.where(width > 0, below, -np.inf), np.where(width > 0, above, np.inf)

    def far_rows(self, X: np.ndarray) -> np.ndarray:
        """Which rows have such a cell."""
        return rows_outside(X, *self._fences_that_count)

    def drawn_in(self, X: np.ndarray) -> np.ndarray:
        """X, where a cell that is t widths beyond a fence is only log(1 + log(1 + t)) beyond it.

        That keeps the order and the slope at the fence, yet 1e20 ends under four widths beyond.
        """
        below, above, _ = self._fences
        if not rows_outside(X, below, above).any():
            return X
        (at, fence, width, t), X = self._beyond(X), X.astype(float)
        X[at] = fence + np.sign(t) * np.log1p(np.log1p(np.abs(t))) * width
        return X

    def derivative(self, X: np.ndarray) -> np.ndarray:
        """Of `drawn_in`, for each cell."""
        (at, _, _, t), slopes = self._beyond(X), np.ones(X.shape) * (self.high > self.low)
        slopes[at] /= (1 + np.abs(t)) * (1 + np.log1p(np.abs(t)))
        return slopes

    def _beyond(self, X: np.ndarray) -> tuple[tuple, np.ndarray, np.ndarray, np.ndarray]:
        below, above, width = self._fences
        at = np.nonzero((below > X) | (above < X))
        fence, width = np.clip(X[at], below[at[1]], above[at[1]]), width[at[1]]
        with np.errstate(over="ignore"):
            t = np.clip(X[at] - fence, -1e300, 1e300) / np.where(width > 0, width, np.inf)
        return at, fence, width, np.clip(t, -1e300, 1e300)


def is_constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A column that varies only by rounding would otherwise be blown up into noise."""
    return high - low <= 4 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))


def _without_fills(values: np.ndarray, first: float, third: float) -> tuple[float, float]:
    """The narrowest range that leaves out only fill values, from sorted values and quartiles."""
    lows = [i for i in range(min(MOST_FILL_VALUES + 1, len(values))) if values[i] <= first]
    highs = [i for i in range(len(values))[-MOST_FILL_VALUES - 1 :] if values[i] >= third]
    padded = np.concatenate([[-np.inf], values, [np.inf]])
    with np.errstate(over="ignore"):
        apart = [
            (values[j] - values[i], values[i], values[j])
            for i in lows
            for j in highs
            if min(values[i] - padded[i], padded[j + 2] - values[j])
            >= FILL_DISTANCE * (values[j] - values[i])
        ]
    return min(apart)[1:]
