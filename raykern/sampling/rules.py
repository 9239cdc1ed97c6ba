"""What every row of a table keeps to, and a synthetic row must too."""

from dataclasses import asdict, dataclass

import numpy as np

from raykern.files.json_value import Json
from raykern.sampling.support import Support

MOST_ORDERED = 256  # columns; every pair is tried
LEAST_ROWS_FOR_ORDER = 12  # fewer rows keep an order by chance more than once in 2000 times
LEAST_ROWS_FOR_BAND = 5  # in each of two levels


@dataclass(frozen=True)
class Rules:
    """For rows of *cells*: numbers, days and the codes of levels, with NaN for a missing value."""

    supports: list[Support | None]  # None for a category
    orders: list[tuple[int, int, float]]  # (i, j, δ): column j exceeds column i by δ ≥ 0 or more
    bands: list[tuple[int, int, list]]  # (i, j, each level's range): category i cuts number j up

    @staticmethod
    def of(cells: np.ndarray, kinds: list[str]) -> "Rules":
        """Each kind is "number", "date" or "category"."""
        supports = [
            None if kind == "category" else Support.of(column, kind == "date")
            for column, kind in zip(cells.T, kinds)
        ]
        if len(kinds) > MOST_ORDERED:
            return Rules(supports, [], [])
        return Rules(supports, _orders(cells, kinds), _bands(cells, kinds))

    def bounds(self, cells: np.ndarray, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that column j may be, beside the cells that are not NaN."""
        least, most = np.full(len(cells), -np.inf), np.full(len(cells), np.inf)
        known = self.supports[j] if j < len(self.supports) else None  # a cycle's cell has none
        support = known or Support(-np.inf, np.inf)
        for lower, upper, margin in self.orders:  # beside a cell far out, δ yields to the range
            if upper == j:
                below = cells[:, lower]
                least = np.fmax(least, np.clip(support.high, below, below + margin))
            if lower == j:
                above = cells[:, upper]
                most = np.fmin(most, np.clip(support.low, above - margin, above))
        for category, number, ranges in self.bands:
            if number == j and not np.isnan(codes := cells[:, category]).any():
                levels = codes.round().astype(int)
                low, high = np.array(ranges, float).take(levels, 0, mode="clip").T
                least, most = np.fmax(least, low), np.fmin(most, high)
        return least, most

    def kept(self, cells: np.ndarray, n_given: int) -> np.ndarray:
        """The rows after each column but the given ones is moved to where it breaks no rule."""
        is_free = [j >= n_given and support is not None for j, support in enumerate(self.supports)]
        moved = np.where(is_free, np.nan, cells)
        for j, support in enumerate(self.supports):
            if is_free[j] and support is not None:
                moved[:, j] = support.within(cells[:, j], *self.bounds(moved, j))
        return moved

    def to_json(self) -> Json:
        return asdict(self)

    @staticmethod
    def from_json(saved: Json) -> "Rules":
        supports = [fields and Support(**fields) for fields in saved["supports"]]
        return Rules(supports, saved["orders"], saved["bands"])


def _orders(cells: np.ndarray, kinds: list[str]) -> list[tuple[int, int, float]]:
    """Ranges that do not overlap keep their order unasked.

    δ is the least difference seen, so where a < b < c, any a and c leave room for b.
    """
    alike = np.equal.outer(kinds, kinds) & np.not_equal(kinds, "category")
    possible = alike & np.greater_equal.outer(np.nanmax(cells, 0), np.nanmin(cells, 0))
    for row in cells[:: len(cells) // 256 + 1]:
        possible &= ~np.greater.outer(row, row)
    orders = []
    for i, j in np.argwhere(possible & ~np.eye(len(kinds), dtype=bool)).tolist():
        differences = cells[:, j] - cells[:, i]
        differences = differences[~np.isnan(differences)]
        if len(differences) >= LEAST_ROWS_FOR_ORDER and differences.min() >= 0:
            orders.append((i, j, float(differences.min())))
    return orders


def _bands(cells: np.ndarray, kinds: list[str]) -> list[tuple[int, int, list]]:
    """As age groups cut up the ages. A level in which the number is always missing has no range."""
    is_flag = np.all((cells == 0) | (cells == 1), axis=0)
    bands, is_category = [], np.equal(kinds, "category") | is_flag
    for i in np.flatnonzero(is_category).tolist():
        counts = np.bincount(codes := cells[:, i].astype(int))
        if 3 * len(counts) > len(cells) or np.sum(counts >= LEAST_ROWS_FOR_BAND) < 2:
            continue
        for j in np.flatnonzero(~is_category).tolist():
            lows, highs = np.full((2, len(counts)), np.nan)
            np.fmin.at(lows, codes, cells[:, j])
            np.fmax.at(highs, codes, cells[:, j])
            order = np.argsort(lows)[: np.sum(~np.isnan(lows))]
            is_apart = len(order) > 1 and np.all(highs[order[:-1]] < lows[order[1:]])
            if is_apart and np.any(lows < highs):
                ranges = np.column_stack([lows, highs]).tolist()
                bands.append((i, j, [[None if v != v else v for v in ends] for ends in ranges]))
    return bands
