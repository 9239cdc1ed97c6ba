"""A column of categories, as a model's coordinates."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from raykern.columns import cells
from raykern.columns.moments import column_sizes, principal_axes
from raykern.files.table import Table

MOST_INDICATORS = 32  # more would drown the other columns in every distance
MOST_LEVELS = 100_000  # each is a line of the manifest
MOST_EFFECTS = 8  # coordinates for a level's mean targets, when targets are many
FOLDS = 5


@dataclass(frozen=True, eq=False)
class Category:
    """A few levels are indicators. Many are their rank by frequency and their mean targets."""

    name: str
    levels: list[str | None]  # the commonest first; None is the missing value
    points: np.ndarray  # (levels + 1, width); the last row stands for any other level
    held_out: np.ndarray | None = None  # (FOLDS, levels + 1, width): each without a fold's rows
    unseen: int | None = None  # of indicators: the level that stands for any other
    exact: bool = False  # whether each spelling is a level of its own
    kind: str = "category"

    @staticmethod
    def fitted(table: Table, name: str, targets: np.ndarray, ids: np.ndarray) -> "Category":
        """`ids` numbers the rows, as it will when they are encoded for the fit. Copies may share a
        number, and then count once, or a level's rank would tell of oversampled targets."""
        spellings, slots = _merged(*cells.distinct(cells.text(table, name)), name)
        counts = np.bincount(slots[np.unique(ids, return_index=True)[1]], minlength=len(spellings))
        order = np.argsort(-counts, kind="stable")
        levels = [spellings[i] for i in order[:MOST_LEVELS]]
        codes, targets = np.minimum(np.argsort(order), len(levels))[slots], _leading(targets)
        if len(levels) <= MOST_INDICATORS:
            # A model may swing wildly between indicators, so a real level stands for unseen ones.
            return Category.of_indicators(name, levels, _typical(codes, targets))
        folds = folds_of(ids)
        rank = np.log1p(np.arange(len(levels) + 1))  # which also keeps every level apart
        points = [
            np.column_stack([rank, shrunk_means(codes[kept], targets[kept], len(rank))])
            for kept in (folds != fold for fold in range(-1, FOLDS))
        ]
        return Category(name, levels, points[0], np.array(points[1:]))

    @staticmethod
    def ordered(table: Table, name: str) -> "Category | None":
        """If the column declares an order: each level's place in it, and a flag for no level."""
        column = table.column(name)
        if not (pa.types.is_dictionary(column.type) and column.type.ordered):
            return None
        declared = replace(table, data=pa.table({name: column.combine_chunks().dictionary}))
        order = [level for level in cells.distinct(cells.text(declared, name))[0] if level]
        places = {level: float(place) for place, level in enumerate(order)}
        seen, slots = cells.distinct(cells.text(table, name))
        levels = list(dict.fromkeys([*(seen[i] for i in np.argsort(-np.bincount(slots))), *order]))
        middle = np.nanmedian(np.array([places.get(level, np.nan) for level in seen])[slots])
        points = [[places.get(level, middle), level is None] for level in levels] + [[middle, 0]]
        return Category(name, levels, np.array(points)[:, : 1 + (None in levels)])

    @staticmethod
    def of_indicators(
        name: str, levels: list[str | None], unseen: int, exact: bool = False
    ) -> "Category":
        points = np.eye(len(levels))[[*range(len(levels)), unseen]]
        return Category(name, levels, points, unseen=unseen, exact=exact)

    @property
    def width(self) -> int:
        return self.points.shape[1]

    def codes(self, table: Table, name: str) -> np.ndarray:
        """Each cell's level. One that is not there as written may be in another spelling."""
        exact, loose, other = *self._positions, len(self.levels)
        if self.exact:
            labels, slots = cells.labels_as_written(table, name)
            codes = [exact.get(s, other if s else loose.get("", other)) for s in labels]
            return np.array(codes)[slots]
        spellings, slots = cells.distinct(cells.text(table, name))
        codes = [exact[s] if s in exact else loose.get(cells.loose(s), other) for s in spellings]
        return np.array(codes)[slots]

    def code_as_written(self, spelling: str | None) -> int | None:
        """The level that is spelled just so, if there is one."""
        return self._positions[0].get(spelling)

    def unfamiliar(self, table: Table, name: str) -> np.ndarray:
        return self.codes(table, name) == len(self.levels)

    def coordinates(self, table: Table, name: str, ids: np.ndarray | None) -> np.ndarray:
        """With `ids` these are training rows, whose own targets must not show in their means."""
        codes = self.codes(table, name)
        if ids is None or self.held_out is None:
            return self.points[codes]
        return self.held_out[folds_of(ids), codes]

    def marked(self, table: Table, name: str) -> np.ndarray:
        """As `Quantity.marked`, and so the next two."""
        coordinates = self.points[codes := self.codes(table, name)]
        coordinates[codes == len(self.levels)] = np.nan
        return coordinates

    @property
    def stand_in(self) -> np.ndarray:
        return self.points[-1]

    @property
    def examples(self) -> np.ndarray:
        return self.points[:-1]

    @cached_property
    def _positions(self) -> tuple[dict[str | None, int], dict[str, int]]:
        exact = {level: i for i, level in enumerate(self.levels)}
        return exact, {cells.loose(level): exact[level] for level in reversed(self.levels)}


def _merged(spellings: list, slots: np.ndarray, name: str) -> tuple[list, np.ndarray]:
    """Spellings of one word become the commonest. Case counts only in codes, such as "x7"."""
    counts, first = np.bincount(slots), np.arange(len(spellings))
    seen: dict[str, int] = {}
    for i in np.argsort(-counts, kind="stable"):
        word = cells.normalised(spellings[i] or "")
        is_code = len(word) < 3 or any(map(str.isdigit, word))
        first[i] = seen.setdefault(word if is_code else word.casefold(), i)
    kept, positions = np.unique(first, return_inverse=True)
    if len(kept) < len(spellings):
        i = np.flatnonzero(first != np.arange(len(first)))[0]
        warnings.warn(
            f"Column {name!r} spells a level in several ways: {spellings[i]!r} is read as "
            f"{spellings[first[i]]!r}, and {len(spellings) - len(kept) - 1:,} more likewise.",
            stacklevel=2,
        )
    return [spellings[i] for i in kept], positions[slots]


def _typical(codes: np.ndarray, targets: np.ndarray) -> int:
    """The level whose mean target is most surely near the mean of all, which is zero."""
    counts, targets = np.bincount(codes), np.nan_to_num(targets)
    squares = sum((np.bincount(codes, y) / counts) ** 2 for y in targets.T)
    return int(np.argmin(squares + (targets**2).sum() / len(codes) / counts))


def folds_of(ids: np.ndarray) -> np.ndarray:
    """By multiples of the golden ratio, which keep step with no period in the rows."""
    return (ids * 0.6180339887498949 % 1 * FOLDS).astype(int)


def _leading(targets: np.ndarray) -> np.ndarray:
    """Standardised targets, or their leading principal components.

    A few targets with missing values are only standardised, and keep their NaN.
    """
    missing = np.isnan(targets)
    mean = np.nanmean if missing.any() else np.mean
    centred = np.where(missing, 0, targets - mean(targets, axis=0))
    centred = centred / column_sizes(centred)
    if targets.shape[1] < 2 or (missing.any() and targets.shape[1] <= MOST_EFFECTS):
        return np.where(missing, np.nan, centred)
    return centred @ principal_axes(centred, 1e-9)[1][:, :MOST_EFFECTS][:, ::-1]


def shrunk_means(codes: np.ndarray, targets: np.ndarray, size: int) -> np.ndarray:
    """Each level's mean, shrunk as a random effect: sum / (count + σ² within / σ² between)."""
    if not len(codes):
        return np.zeros((size, targets.shape[1]))
    if (missing := np.isnan(targets)).any():
        each = zip(targets.T, ~missing.T)
        return np.hstack([shrunk_means(codes[has], y[has, None], size) for y, has in each])
    counts, n = np.bincount(codes, minlength=size), len(codes)
    seen, effects = int(np.count_nonzero(counts)), np.zeros((size, targets.shape[1]))
    for effect, y in zip(effects.T, (targets - targets.mean(axis=0)).T):
        sums = np.bincount(codes, y, size)
        explained = (sums**2 / np.maximum(counts, 1)).sum()
        within = max(y @ y - explained, 0) / max(n - seen, 1)
        between = (explained - (seen - 1) * within) / max(n - float(counts @ counts) / n, 1.0)
        prior = np.clip(within / between, 0.1, 1000) if between > 0 else 1000
        effect[:] = sums / (counts + prior)
    return effects
