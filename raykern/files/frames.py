"""Tables in memory, and columns of loose Python values, as Arrow."""

import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.files.table import Table


def as_table(X: Any, source: str = "X") -> Table | None:
    """A pandas, Arrow or Polars table as ours. None for anything that is better seen as an array,
    such as a frame of numbers whose columns have no names."""
    if isinstance(X, Table):
        return X
    if (polars := sys.modules.get("polars")) is not None and isinstance(X, polars.LazyFrame):
        X = X.collect()
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(X, pandas.DataFrame):
        names = list(X.columns)
        named = all(isinstance(name, str) for name in names)
        if not named and all(dtype.kind in "biufc" for dtype in X.dtypes):
            return None
        columns = [column_of(X.iloc[:, j]) for j in range(len(names))]
    elif hasattr(X, "__arrow_c_stream__") and hasattr(X, "columns"):
        data = pa.table(X)
        names, columns, named = data.column_names, data.columns, True
    else:
        return None
    if not columns or not len(X):
        raise ValueError(f"{source} has no {'rows' if columns else 'columns'}.")
    names = [str(name) for name in (names if named else range(len(names)))]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{source} has two columns named {name!r}. Rename one.")
    return Table(pa.table(columns, names), source, named=named)


def column_of(values: Any) -> pa.Array:
    """The values in their common type, or as text if they have none. None and NaN are missing."""
    if hasattr(values, "cat") and values.cat.categories.dtype.kind == "O":
        with suppress(ValueError):  # Arrow cannot take back the intervals of pandas.cut
            values = values.cat.rename_categories(str)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        text = [None if is_missing(value) else as_text(value) for value in values]
        return pa.array(text, "string")


def is_missing(value: object) -> bool:
    return value is None or str(value == value) in ("False", "<NA>")


def as_text(value: object) -> str:
    return str(value).encode(errors="replace").decode()  # JSON allows lone surrogates


def table_of_rows(rows: Sequence[Sequence[object]], names: Sequence[str]) -> pa.Table:
    return pa.table([column_of(list(column)) for column in zip(*rows)], list(names))


def as_array(values: object) -> np.ndarray:
    """The cells of a list keep their own types, where NumPy would make them all text."""
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


def rows_as_table(X: Any, source: str) -> Table:
    """An array or a list of rows, of any cells, as columns that have only positions."""
    rows = as_array(X)
    if rows.ndim != 2 or not rows.size:
        raise ValueError(
            f"{source} must be a table with at least one row, not of shape {rows.shape}."
        )
    names = [str(j) for j in range(rows.shape[1])]
    if rows.dtype.kind in "biu" or rows.dtype == np.float64:
        return Table(pa.table(list(map(column_of, rows.T)), names), source, named=False)
    # A list of finer times would hold integers.
    cells = rows.astype("M8[us]") if rows.dtype.kind == "M" else rows
    return Table(table_of_rows(cells.tolist(), names), source, named=False)


def target_names(y: object) -> list[str] | None:
    """The names that a pandas or Arrow target carries."""
    names = getattr(y, "column_names", getattr(y, "columns", [getattr(y, "name", None)]))
    return list(names) if all(isinstance(name, str) for name in names) else None
