"""How a table's columns became a model's coordinates, so that later tables follow suit."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from raykern.columns.categories import Category
from raykern.columns.circles import Circles
from raykern.columns.kinds import UNUSED
from raykern.columns.quantities import Quantity
from raykern.files.json_value import Json
from raykern.files.table import Table


@dataclass(frozen=True)
class Unused:
    name: str
    kind: str
    width = 0


Column = Quantity | Category | Unused


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    named: bool
    has_examples: bool = False  # which models from before format 9 lack
    marks: bool = False  # whether an unfamiliar cell's coordinates are NaN, until `filled`

    @staticmethod
    def fitted(
        table: Table,
        kinds: dict[str, str],
        targets: np.ndarray | None = None,
        ids: np.ndarray | None = None,
        angles: Mapping[str, Json] = {},
    ) -> "Schema":
        """Without targets nothing can be learnt of a date's cycles, so they are left out, and a
        large category's levels are placed by the table's own numbers. `angles` has the further
        fields of the columns that are such."""
        columns: dict[str, Column] = {n: Unused(n, k) for n, k in kinds.items() if k in UNUSED}
        quantities = {
            name: Quantity.fitted(table, name, kind, cycles=targets is not None)
            for name, kind in kinds.items()
            if kind not in (*UNUSED, "category")
        }
        quantities |= {name: replace(quantities[name], **more) for name, more in angles.items()}
        if targets is not None:
            orders = {n: Category.ordered(table, n) for n, k in kinds.items() if k == "category"}
            columns |= {name: column for name, column in orders.items() if column}
        else:
            blocks = [column.coordinates(table, name, None) for name, column in quantities.items()]
            targets = np.hstack([np.empty((len(table), 0)), *blocks])
        ids = np.arange(len(table)) if ids is None else ids
        for name in kinds.keys() - columns.keys():
            columns[name] = quantities.get(name) or Category.fitted(table, name, targets, ids)
        return Schema(tuple(columns[name] for name in kinds), table.named, True)

    @property
    def used(self) -> list[Quantity | Category]:
        return [column for column in self.columns if not isinstance(column, Unused)]

    @property
    def widths(self) -> list[int]:
        return [column.width for column in self.columns]

    @property
    def is_plain(self) -> bool:
        """Whether complete rows of numbers are their own coordinates."""
        are_numbers = all(c.kind in ("number", "boolean", "ticks") for c in self.columns)
        return are_numbers and set(self.widths) <= {1} and self.circles.latitude is None

    @cached_property
    def circles(self) -> Circles:
        return Circles.of(self.columns, np.cumsum([0, *self.widths]).tolist())

    def located(self, table: Table) -> list[tuple[Quantity | Category, str]]:
        """Each used column and its name in the table, where they match by name or by position."""
        if self.named and table.named:
            return list(zip(self.used, table.find_all([column.name for column in self.used])))
        pairs = zip(self.columns, table.by_position(len(self.columns)))
        return [(column, name) for column, name in pairs if not isinstance(column, Unused)]

    def unfamiliar(self, table: Table) -> Iterator[tuple[Quantity | Category, str, np.ndarray]]:
        """As `located`, with the rows whose level or missing value is new to the column."""
        for column, name in self.located(table):
            if (rows := np.flatnonzero(column.unfamiliar(table, name))).size:
                yield column, name, rows

    def __call__(self, table: Table, ids: np.ndarray | None = None) -> np.ndarray:
        """(n, Σ widths). `ids` marks the rows as training rows: see `Category.coordinates`."""
        rows, start = np.empty((len(table), sum(self.widths))), 0
        for column, name in self.located(table):
            block = (
                column.marked(table, name) if self.marks else column.coordinates(table, name, ids)
            )
            rows[:, start : (start := start + column.width)] = block
        return self.circles.onto_sphere(rows)

    def filled(self, rows: np.ndarray, share: float | None = None) -> np.ndarray:
        """With the stand-in for each marked cell, or else one of its column's examples. As `share`
        goes from 0 to 1, each column runs through them in an order of its own."""
        rows, stops = rows.copy(), np.cumsum([column.width for column in self.used])
        for j, (column, stop) in enumerate(zip(self.used, stops)):
            if (marked := np.isnan(rows[:, stop - 1])).any():
                point = column.stand_in
                if share is not None:
                    order = np.random.default_rng(j).permutation(len(examples := column.examples))
                    point = examples[order[int(share * len(order))]]
                rows[marked, stop - column.width : stop] = point
        return self.circles.onto_sphere(rows)

    def column_gradients(self, gradients: np.ndarray) -> np.ndarray:
        """Derivatives on the last axis, as `Circles.turned` leaves them, by column."""
        by_column = np.zeros((*gradients.shape[:-1], len(self.columns)))
        for j, (column, stop) in enumerate(zip(self.columns, np.cumsum(self.widths))):
            if column.width:
                smooth = column.kind in ("number", "boolean")
                by_column[..., j] = gradients[..., stop - column.width] if smooth else np.nan
        return by_column

    def to_json(self) -> Json:
        columns = list(map(_described, self.columns))
        return {"named": self.named, "has_examples": self.has_examples, "columns": columns}

    @staticmethod
    def from_json(saved: Json) -> "Schema":
        columns = tuple(map(_restored, saved["columns"]))
        return Schema(columns, saved["named"], saved.get("has_examples", False))


def _described(column: Column) -> Json:
    if not isinstance(column, Category):
        return asdict(column)
    saved = {"name": column.name, "kind": column.kind, "levels": column.levels}
    if column.unseen is None:
        return {**saved, "points": column.points.tolist()}
    return {**saved, "unseen": column.unseen, "exact": column.exact}


def _restored(saved: Json) -> Column:
    if "unseen" in saved:
        exact = saved.get("exact", False)
        return Category.of_indicators(saved["name"], saved["levels"], saved["unseen"], exact)
    if saved["kind"] == "category":
        return Category(saved["name"], saved["levels"], np.array(saved["points"]))
    if saved["kind"] in UNUSED:
        return Unused(**saved)
    lists: Json = {key: tuple(saved.get(key, ())) for key in ("periods", "quantiles", "words")}
    return Quantity(**saved | lists)
