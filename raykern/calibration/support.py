"""Which values a target takes: its ends, the values at which it piles up, and whole numbers."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

LEAST_ROWS, LEAST_SHARE = 5, 0.01  # of a pile; fewer ties come about by rounding
STANDS_OUT = 2  # times the rows at the next value
MOST_PILES = 4


@dataclass(frozen=True)
class Support:
    low: float = -np.inf
    high: float = np.inf
    piles: tuple[float, ...] = ()  # in order
    is_whole: bool = False
    binds: bool = True  # whether predictions and draws keep to the ends, as quantiles always do

    @staticmethod
    def of(targets: np.ndarray, means: np.ndarray, stds: np.ndarray) -> "Support":
        """From held-out rows (n,).

        A value that stands out from the next is a pile. So is a common value at an end, if the
        noise would have carried rows across it: without noise it is only the last of a grid. And
        zero is an end of targets of one sign if noise would have given several the other.
        """
        values, counts = np.unique(targets, return_counts=True)
        if len(values) < 2:
            return Support()
        beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
        is_pile = counts >= STANDS_OUT * beside
        steps = np.diff(values)[[0, -1]]
        is_pile[[0, -1]] |= np.mean(np.abs(targets - means)) > steps / 8
        is_pile &= counts >= max(LEAST_ROWS, LEAST_SHARE * len(targets))
        low, high = np.where(is_pile[[0, -1]], values[[0, -1]], [-np.inf, np.inf]).tolist()
        crossings = ndtr(np.sign(targets) * standardized(0.0, means, stds))[targets != 0].sum()
        if crossings >= LEAST_ROWS:
            low, high = (
                0.0 if low < 0 <= values[0] else low,
                0.0 if high > 0 >= values[-1] else high,
            )
        largest = np.argsort(-counts[is_pile], kind="stable")[:MOST_PILES]
        is_whole = len(values) < len(targets) and not np.any(values % 1)
        return Support(low, high, tuple(values[is_pile][np.sort(largest)].tolist()), is_whole)

    def including(self, targets: np.ndarray) -> "Support":
        """Without what further rows disprove."""
        low = -np.inf if np.any(targets < self.low) else self.low
        high = np.inf if np.any(targets > self.high) else self.high
        is_whole = self.is_whole and not np.any(targets % 1 > 0)
        return replace(self, low=low, high=high, is_whole=is_whole)

    def clipped(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.low, self.high)

    @property
    def bounds(self) -> tuple[float, float]:
        """Of predictions."""
        return (self.low, self.high) if self.binds else (-np.inf, np.inf)


def standardized(values: np.ndarray | float, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """(values − means) / stds, which is finite where a deviation is zero too."""
    with np.errstate(over="ignore"):
        return np.clip((values - means) / np.maximum(stds, 1e-300), -1e100, 1e100)
