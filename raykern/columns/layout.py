"""A mixed table as numbers that a sampler can draw, and back."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from raykern.columns import cells, dates
from raykern.columns.categories import Category, shrunk_means
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.quantities import Quantity
from raykern.columns.schema import Schema
from raykern.files.json_value import Json
from raykern.files.table import Table


@dataclass(frozen=True)
class Layout:
    """A row's *values* are its numbers and dates, which may be interpolated, and then whole
    numbers, which may not: each category's level, and a flag for each incomplete column.
    Its *cells* are one for each column, in order, with NaN for a missing value."""

    schema: Schema
    units: list[float]  # of the schema's coordinates
    types: dict[str, str]  # Arrow's name for the type of each category and date
    effects: list[list[list[float]]]  # for each whole number, each of its values: on the numbers

    @staticmethod
    def fitted(table: Table, selection: ColumnOptions = GUESS_COLUMNS) -> "Layout | None":
        """None for complete columns of numbers, which need none."""
        kinds = selection.kinds(table, table.names)
        kinds = {name: "category" if kind == "boolean" else kind for name, kind in kinds.items()}
        schema = Schema.fitted(table, kinds)
        if all(column.kind == "number" and column.width == 1 for column in schema.columns):
            return None
        rows = schema(table)
        indicators = np.all((rows == 0) | (rows == 1), axis=0)
        units = np.where(indicators | (np.ptp(rows, axis=0) == 0), 0.5, rows.std(axis=0))
        types = {column.name: type_name(table, column) for column in schema.used}
        layout = Layout(schema, units.tolist(), types, [])
        smooth, whole = np.hsplit(layout.values(table), [layout.n_smooth])
        for codes in whole.T.astype(int):  # each fits what those before it have left
            effects = shrunk_means(codes, smooth, codes.max() + 1)
            layout.effects.append(effects.tolist())
            smooth -= effects[codes]
        return layout

    @property
    def n_smooth(self) -> int:
        return sum(isinstance(column, Quantity) for column in self.schema.columns)

    @property
    def is_numeric(self) -> bool:
        return set(self.types.values()) <= {"double", "bool"}

    def coordinates(self, table: Table) -> np.ndarray:
        """Where rows lie when they are compared: every column counts about alike."""
        return self.schema(table) / self.units

    def values(self, table: Table) -> np.ndarray:
        smooth, whole = [], []
        for column, name in self.schema.located(table):
            if isinstance(column, Category):
                whole.append(column.codes(table, name))
            else:
                block = column.coordinates(table, name, None)
                smooth.append(block[:, 0])
                whole += list(block[:, 1:].T)
        return np.column_stack(smooth + whole).astype(float)

    def level_effects(self, values: np.ndarray) -> np.ndarray:
        """What the whole numbers among the values add to the others, on average."""
        total = np.zeros_like(values)
        for effects, codes in zip(self.effects, values[:, self.n_smooth :].T.round().astype(int)):
            total[:, : self.n_smooth] += np.array(effects)[codes]
        return total

    def cells(self, values: np.ndarray) -> np.ndarray:
        smooth = iter(values[:, : self.n_smooth].T)
        whole = iter(values[:, self.n_smooth :].T.round())
        columns = [
            next(whole)
            if isinstance(column, Category)
            else np.where(next(whole) if column.flagged else 0, np.nan, next(smooth))
            for column in self.schema.used
        ]
        return np.column_stack(columns)

    def table(self, cells: np.ndarray) -> pa.Table:
        pairs = zip(self.schema.used, cells.T)
        return pa.table({c.name: as_column(c, values, self.types[c.name]) for c, values in pairs})

    def to_json(self) -> Json:
        return {**vars(self), "schema": self.schema.to_json()}

    @staticmethod
    def from_json(saved: Json) -> "Layout":
        return Layout(**{**saved, "schema": Schema.from_json(saved["schema"])})


def as_column(column: Quantity | Category, cells: np.ndarray, kind: str) -> pa.Array:
    """In the Arrow type of that name."""
    if isinstance(column, Category):
        levels = pa.array([*column.levels, None], pa.string())
        labels = levels.cast(pa.type_for_alias(kind)).take(cells.astype(int))
        return labels if kind == "bool" else labels.dictionary_encode()
    return pa.array(cells, from_pandas=True) if kind == "double" else dates.as_stamps(cells, kind)


def type_name(table: Table, column: Quantity | Category) -> str:
    if isinstance(column, Category):
        kind = cells.decoded(table.column(column.name)).type
        typed = pa.types.is_integer(kind) or pa.types.is_boolean(kind)
        return str(kind) if typed else "float64" if pa.types.is_floating(kind) else "string"
    is_number = column.kind == "number"
    return "double" if is_number else dates.type_for(column.values(table, column.name))
