"""One column's own distribution, and the column as a predictor of others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from raykern.sampling.support import Support

N_BINS = 256  # a tree's split is a set of bins, and the last bin is for missing values
MOST_INDICATORS = 48  # more levels are random effects, which cost far less
POINT_MASS_SHARE, POINT_MASS_ROWS = 0.05, 5
STEPS = np.linspace(0.1, 0.9, 9)  # ranks at which a spread may jump
TAIL, THIN = 0.01, 0.05  # a tail is thin if that share of the rows takes this share of the range
FARTHEST = 1e9  # in widths of the column, so that no square overflows


@dataclass(frozen=True, eq=False)
class Marginal:
    """A value is modelled on a *scale*: "normal" scores, "linear" or "log"."""

    values: np.ndarray  # distinct, ascending
    counts: np.ndarray
    has_missing: bool
    support: Support | None  # None for a category

    @staticmethod
    def of(column: np.ndarray, support: Support | None) -> "Marginal":
        missing = np.isnan(column)
        values, counts = np.unique(column[~missing], return_counts=True)
        return Marginal(values, counts, bool(missing.any()), support)

    @cached_property
    def edges(self) -> np.ndarray:
        """The shares of rows below each value, and one."""
        return np.append(0, np.cumsum(self.counts)) / self.counts.sum()

    @cached_property
    def _middles(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def point_masses(self) -> np.ndarray:
        least = max(POINT_MASS_SHARE * self.counts.sum(), POINT_MASS_ROWS)
        return self.values[self.counts >= least]

    @property
    def is_discrete(self) -> bool:
        """By Good and Turing's estimate, a new row would hardly ever bring a new value."""
        return np.sum(self.counts == 1) <= 0.005 * self.counts.sum()

    @property
    def is_large_category(self) -> bool:
        return self.support is None and len(self.values) > MOST_INDICATORS

    @property
    def scales(self) -> list[str]:
        has_log = self.values[0] > 0 and self.values[-1] > 2 * self.values[0]
        return ["normal", "linear", "log"][: 2 + has_log]

    def slots(self, column: np.ndarray) -> np.ndarray:
        """The position of the nearest value. A missing value is one beyond the last."""
        nearest = np.searchsorted(self.values[1:] / 2 + self.values[:-1] / 2, column)
        return np.where(np.isnan(column), len(self.values), nearest)

    def ranks(self, column: np.ndarray) -> np.ndarray:
        return np.interp(column, self.values, self._middles)

    def quantiles(self, ranks: np.ndarray) -> np.ndarray:
        """A value that repeats keeps its share. One row's own value is spread to its neighbours."""
        slots = self.slots_at(ranks)
        between = np.interp(ranks, self._middles, self.values)
        return np.where((self.counts[slots] > 1) | self.is_discrete, self.values[slots], between)

    def folded(self, values: np.ndarray) -> np.ndarray:
        """A little way back from beyond an end that is only the last of a thin tail. To draw them
        again would take from the spread of just those rows that have most."""
        ends, inner = self.values[[0, -1]], self.values[self.slots_at(np.array([TAIL, 1 - TAIL]))]
        inside = np.clip(
            values, *np.where(np.abs(inner - ends) > THIN * np.ptp(ends), ends, [-np.inf, np.inf])
        )
        return inside - (values - inside) / 8

    def slots_at(self, ranks: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], ranks, "right")

    def on_scale(self, column: np.ndarray, scale: str) -> np.ndarray:
        if scale == "normal":
            return ndtri(self.ranks(column))
        if scale == "log":
            return np.log(np.maximum(column, self.values[self.values > 0][0]))
        middle, width = self._middle_and_width
        return np.clip((column - middle) / width, -FARTHEST, FARTHEST)

    def off_scale(self, numbers: np.ndarray, scale: str) -> np.ndarray:
        if scale == "normal":
            return self.quantiles(ndtr(numbers))
        middle, width = self._middle_and_width
        return np.exp(np.minimum(numbers, 700)) if scale == "log" else middle + width * numbers

    @cached_property
    def _middle_and_width(self) -> tuple[float, float]:
        low, middle, high = self.values[self.slots_at(np.array([0.05, 0.5, 0.95]))]
        return middle, (high - low) or np.ptp(self.values) or 1.0

    def features(self, column: np.ndarray, is_rich: bool) -> list[np.ndarray]:
        """Groups of a regression's features, each (n, k)."""
        missing = np.isnan(column)
        if self.support is None:
            return [] if self.is_large_category else [column[:, None] == self.values]
        column = np.where(missing, self._middle_and_width[0], column)
        groups = [self.on_scale(column, "linear")[:, None]] + [missing[:, None]] * self.has_missing
        if is_rich and len(self.values) > 2:
            groups.append(self.on_scale(column, "normal")[:, None])
            if self.values[0] >= 0:
                groups.append(self.on_scale(column, "log")[:, None])
            if self.values[0] in self.point_masses:
                groups.append(column[:, None] == self.values[0])
            groups.append(self._hats(column))
        return groups

    def spread_features(self, column: np.ndarray) -> list[np.ndarray]:
        """For a logarithm, so that a spread may be a power of a positive column, grow to both
        sides of any, or jump. A level has rows enough for a leaf of its own."""
        if self.support is None or len(self.values) <= 2:
            return []
        column = np.where(np.isnan(column), self._middle_and_width[0], column)
        column = np.clip(column, self.values[0], self.values[-1])
        scale = "log" if "log" in self.scales else "normal"
        sides = np.hypot(self.on_scale(column, "normal"), 0.5)
        return [
            self.on_scale(column, scale)[:, None],
            sides[:, None],
            self.ranks(column)[:, None] > STEPS,
        ]

    def _hats(self, column: np.ndarray) -> np.ndarray:
        """A basis of the lines that bend at n^⅓ quantiles."""
        places = np.interp(column, self._knots, steps := np.arange(len(self._knots)))
        return np.maximum(1 - np.abs(places[:, None] - steps), 0)

    @cached_property
    def _knots(self) -> np.ndarray:
        count = int(np.clip(np.cbrt(self.counts.sum()), 3, 12))
        return np.unique(self.values[self.slots_at(np.linspace(0, 1, count))])

    @cached_property
    def commonest(self) -> np.ndarray:
        return self.values[np.argsort(-self.counts, kind="stable")]

    def bins(self, column: np.ndarray) -> np.ndarray:
        if self.support is None:
            places = np.argsort(np.argsort(-self.counts, kind="stable"))
        elif len(self.values) < N_BINS:
            places = np.arange(len(self.values))
        else:
            places = (self.edges[:-1] * (N_BINS - 1)).astype(int)
        return np.append(np.minimum(places, N_BINS - 2), N_BINS - 1)[self.slots(column)]
