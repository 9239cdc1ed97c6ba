"""The values that a column of numbers or dates can take: its range and its resolution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

MOST_DECIMALS = 12
MOST_TICKS = 1e14  # below this, float64 still shows whether a product is whole
LEAST_FOR_A_GRID = 12  # twelve distinct numbers share a parity by chance once in 2000 times
LEAST_FOR_WEEKDAYS = 25  # as rarely, this many days all miss the weekend
TICKS_A_DAY = (1, 86_400, 86_400_000)  # days, seconds and milliseconds


@dataclass(frozen=True)
class Support:
    """Values from `low` to `high`, which are `step / scale` apart if `scale` is not zero."""

    low: float
    high: float
    scale: float = 0
    step: int = 1
    calendar: str | None = None  # "weekdays", "month starts" or "month ends"
    is_single: bool = False  # whether every value is a float32

    @staticmethod
    def of(values: np.ndarray, is_date: bool = False) -> "Support":
        distinct = np.unique(values[~np.isnan(values)])
        low, high = float(distinct[0]), float(distinct[-1])
        with np.errstate(over="ignore"):
            is_single = not is_date and np.array_equal(distinct.astype(np.float32), distinct)
        for scale in TICKS_A_DAY if is_date else 10.0 ** np.arange(MOST_DECIMALS + 1):
            if scale > 1 and max(-low, high) * scale > (1e6 if is_single else MOST_TICKS):
                break
            ticks = np.round(distinct * scale)
            error = 1e-11 if is_date else np.abs(distinct) * (1e-7 if is_single else 1e-15)
            if np.all(np.abs(ticks / scale - distinct) <= error * (scale > 1)):
                is_even = len(ticks) >= LEAST_FOR_A_GRID and max(-low, high) < MOST_TICKS
                step = int(np.gcd.reduce(np.diff(ticks).astype(int))) if is_even else 1
                calendar = _calendar(distinct) if is_date and scale == 1 else None
                return Support(low, high, float(scale), step, calendar, is_single)
        return Support(low, high, is_single=is_single)

    @property
    def is_whole(self) -> bool:
        return self.scale == 1

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """The closest values that the column can take. NaN stays."""
        return self._rounded(values, np.round)

    def within(self, values: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """As `nearest`, between bounds. A bound outside the range is kept, and the range is not."""
        allowed = self.nearest(values)
        for bound, sign, rounding in (least, 1, np.ceil), (most, -1, np.floor):
            if (rows := np.flatnonzero(sign * allowed < sign * bound)).size:
                moved = self._rounded(bound[rows] - sign * self._slack, rounding)
                allowed[rows] = sign * np.maximum(sign * moved, sign * bound[rows] - self._slack)
        return allowed

    @property
    def _slack(self) -> float:
        """A bound that is a sum may miss its point of the grid by a rounding error."""
        return 1e-3 / self.scale if self.scale else 0.0

    def _rounded(self, values: np.ndarray, rounding: Callable) -> np.ndarray:
        values = np.clip(values, self.low, self.high)
        if self.calendar is not None:
            places = np.arange(len(self._days))
            return np.interp(rounding(np.interp(values, self._days, places)), places, self._days)
        if self.scale:
            origin = np.round(self.low * self.scale)
            steps = rounding((values * self.scale - origin) / self.step)
            values = (origin + self.step * steps) / self.scale + 0.0  # which is never −0
        low, high = np.array([self.low, self.high])  # as float64, which the result then is too
        return np.clip(values.astype(np.float32) if self.is_single else values, low, high)

    @cached_property
    def _days(self) -> np.ndarray:
        days = np.arange(self.low, self.high + 1, self.step)
        return days[_patterns(days)[str(self.calendar)]]


def _patterns(days: np.ndarray) -> dict[str, np.ndarray]:
    dates = days.astype(int).astype("datetime64[D]")
    before, month, after = ((dates + shift).astype("datetime64[M]") for shift in (-1, 0, 1))
    starts, ends = month != before, month != after
    return {"month starts": starts, "month ends": ends, "weekdays": np.is_busday(dates)}


def _calendar(days: np.ndarray) -> str | None:
    for name, fits in _patterns(days).items():
        if fits.all() and len(days) >= (LEAST_FOR_WEEKDAYS if name == "weekdays" else 3):
            return name
    return None
