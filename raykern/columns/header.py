"""The columns of a sample in their own types, with any that were given in their places."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from raykern.columns import cells, dates
from raykern.columns.layout import as_column, type_name
from raykern.columns.schema import Schema
from raykern.files.json_value import Json
from raykern.files.table import Table


@dataclass(frozen=True)
class Header:
    names: list[str]
    given: dict[str, str]  # the conditions among them, each with its type as in a `Layout`
    casts: dict[str, str]  # Arrow's name for the type of each number that was no float64

    @staticmethod
    def fitted(
        table: Table, numbers: list[str], given: Table | None, schema: Schema | None
    ) -> "Header":
        """For a table of the columns that are shown. `given` holds those that are conditions."""
        types = {}
        if given is not None and schema is not None:
            types = {c.name: type_name(given, c) for c in schema.used if c.name in given.names}
        numbers = [*numbers, *(name for name, kind in types.items() if kind == "double")]
        casts = {name: _number_type(table, name) for name in numbers}
        casts = {name: kind for name, kind in casts.items() if kind != "double"}
        return Header(table.names, types, casts)

    @property
    def is_numeric(self) -> bool:
        return set(self.given.values()) <= {"double"}

    def table(self, drawn: pa.Table, conditions: Schema | None, given: np.ndarray) -> pa.Table:
        """`given` has the conditions' cells for each drawn row."""
        columns = dict(zip(drawn.column_names, drawn.columns))
        for column, values in zip(conditions.used if conditions else (), given.T):
            if kind := self.given.get(column.name):
                if column.kind == "date" and kind == "date32":  # unless a time was given too
                    kind = dates.type_for(values)
                columns[column.name] = as_column(column, values, kind)
        return pa.table({name: columns[name] for name in self.names})

    def typed(self, table: pa.Table) -> pa.Table:
        for name, kind in self.casts.items():
            with suppress(pa.ArrowInvalid):  # 2.5 may be given for a count
                column = table[name].cast(pa.type_for_alias(kind))
                table = table.set_column(self.names.index(name), name, column)
        return table

    def to_json(self) -> Json:
        return dict(vars(self))


def _number_type(table: Table, name: str) -> str:
    column = cells.decoded(table.column(name))
    if cells.is_text(column):
        return "double" if np.nansum(cells.numbers(table, name) % 1) else "int64"
    is_plain = pa.types.is_integer(column.type) or column.type in (pa.float32(), pa.bool_())
    return str(column.type) if is_plain else "double"
