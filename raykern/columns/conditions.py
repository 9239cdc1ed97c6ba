"""What a sample is conditioned on: a table, a mapping by name, rows, one row or one value."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.columns import cells, dates
from raykern.columns.categories import Category
from raykern.columns.checks import as_rows
from raykern.columns.kinds import ColumnOptions
from raykern.columns.quantities import Quantity
from raykern.columns.schema import Schema
from raykern.columns.targets import column_names
from raykern.files.frames import as_array, as_table, column_of, rows_as_table, target_names
from raykern.files.table import Table, listing

MOST_LABELS = 1000  # each has an indicator, since each gets a normal sample of its own


def condition_schema(X: object) -> Schema:
    """Every column is used, and text that is no date is a label, even if it reads as a number."""
    table = _given(X, None)
    if isinstance(table, np.ndarray):
        return Schema(tuple(Quantity(str(j), "number", 0.0) for j in range(table.shape[1])), False)
    return Schema(tuple(_column(table, name) for name in table.names), table.named)


def condition_rows(schema: Schema, X: object) -> np.ndarray:
    """Nothing typical may stand in here: a sample must be of the condition that was asked for."""
    table = _given(X, schema)
    if isinstance(table, np.ndarray):
        return table
    for column, name in schema.located(table):
        is_coded = isinstance(column, Category) and cells.is_numeric(table.column(name).type)
        if is_coded and column.unfamiliar(table, name).any():
            # Numbers that were called labels are known by their shortest spelling.
            place, spelt = table.names.index(name), cells.text(table, name)
            table = replace(table, data=table.data.set_column(place, name, spelt))
    for column, name, rows in schema.unfamiliar(table):
        problem = "the value is missing (NaN), and none was in the fit."
        if isinstance(column, Category):
            label = cells.text(table, name)[rows[0]]
            known = sorted(filter(None, column.levels))
            problem = f"the label {str(label)[:60]!r} is not among {listing(known)}."
        raise table.fault(name, int(rows[0]), problem)
    return schema(table)


def condition_cells(schema: Schema, rows: np.ndarray) -> np.ndarray:
    """From the coordinates to one cell for each column: a level's code, a value, or NaN."""
    if schema.is_plain:
        return np.asarray(rows, float)
    columns = []
    for column, block in zip(schema.used, np.hsplit(rows, np.cumsum(schema.widths)[:-1])):
        if isinstance(column, Category):
            columns.append(block.argmax(axis=1))
        else:
            columns.append(np.where(block[:, -1] * column.flagged, np.nan, block[:, 0]))
    return np.column_stack(columns).astype(float)


def conditions_among(
    X: Any, Y: Table | None, categorical: Sequence[str] = ()
) -> tuple[Any, Table | None]:
    """The conditions, and a table of those that are Y's own columns, if any are.

    X may name such columns, or hold them under the same names.
    """
    if Y is None or not Y.named:
        if isinstance(X, str):
            raise ValueError(f"X names the column {X[:60]!r}, but Y is no table with names.")
        return X, None
    if (names := column_names(X)) and len(names) < len(Y):
        columns = {name: _in_its_kind(Y, name, categorical) for name in Y.find_all(names)}
        if len(columns) == len(Y.names):
            raise ValueError("Every column is given, so there is none to sample.")
        return (named := replace(Y, data=pa.table(columns))), named
    if not isinstance(table := _given(X, None), Table) or not table.named:
        return X, None
    shared = [name for name in table.names if name in Y.names]
    same = [name for name in shared if table.column(name).equals(Y.column(name))]
    return X, table.select(same) if 0 < len(same) < len(Y.names) else None


def _in_its_kind(table: Table, name: str, categorical: Sequence[str]) -> pa.Array | pa.ChunkedArray:
    """A file's numbers come as text, which a condition would take for labels."""
    column = table.column(name)
    is_labelled = pa.types.is_dictionary(column.type) or name in table.find_all(categorical)
    if cells.is_text(column) or is_labelled:
        options = ColumnOptions([name], (), categorical, needs_columns=False)
        kind = options.kinds(table, [name])[name]
        if kind == "number":
            return pa.array(cells.numbers(table, name), from_pandas=True)
        if kind in ("category", "boolean"):
            return cells.text(table, name).dictionary_encode()
    return column


def _given(X: Any, schema: Schema | None) -> Table | np.ndarray:
    """A table, or for plain numbers an array, which is far quicker when they are wide."""
    width = None if schema is None else len(schema.columns)
    if isinstance(X, Mapping):
        if schema is not None and not schema.named:
            raise ValueError("The sampler's conditions have no names. Give them in a list.")
        fitted = [] if schema is None else [c.name for c in schema.columns if c.name in X]
        names = fitted or list(X)
        columns = np.broadcast_arrays(*(np.atleast_1d(as_array(X[name])) for name in names))
        return Table(pa.table(list(map(column_of, columns)), list(map(str, names))), "X")
    if (table := as_table(X)) is not None:
        return replace(table, named=False) if width == len(table.names) == 1 else table
    if hasattr(X, "to_frame") and width in (None, 1):  # a pandas Series, which keeps its type
        name = target_names(X) if schema is None else None
        return Table(pa.table([column_of(X)], name or ["0"]), "X", named=bool(name))
    rows = as_array(X)
    if rows.ndim > 2 or not rows.size:
        raise ValueError(f"X must be a table with at least one row; its shape is {rows.shape}.")
    if rows.ndim < 2:  # a vector is one row if the model has several columns, and else a column
        rows = rows.reshape((1, -1) if width and width > 1 else (-1, 1))
    if width not in (None, rows.shape[1]):
        raise ValueError(f"X has {rows.shape[1]} columns, and the model takes {width}.")
    numeric = rows.dtype.kind in "biufc" or all(isinstance(cell, Real) for cell in rows.flat)
    if numeric and (schema is None or schema.is_plain):
        return as_rows(rows, "X")
    return rows_as_table(rows, "X")


def _column(table: Table, name: str) -> Quantity | Category:
    column = cells.decoded(table.column(name))
    if cells.missing_mask(column).all():
        raise ValueError(f"Column {name!r} of X is empty.")
    if cells.is_numeric(column.type) or pa.types.is_boolean(column.type):
        return Quantity.fitted(table, name, "number", cycles=False)
    if dates.is_temporal(column.type) or not pa.types.is_dictionary(table.column(name).type):
        with suppress(ValueError):
            if not np.isnan(dates.days(table, name)[0]).all():
                return Quantity.fitted(table, name, "date", cycles=False)
    labels = cells.labels_as_written(table, name)[0]
    if len(labels) > MOST_LABELS:
        raise ValueError(f"Column {name!r} of X has over {MOST_LABELS} labels.")
    return Category.of_indicators(name, sorted(labels, key=str), 0, exact=True)
