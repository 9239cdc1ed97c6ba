"""A sampler's `categorical` and `ignore`, as the options of the tables that they name."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.columns import cells
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.data.column_options import column_options
from raykern.files.frames import as_array, as_table, rows_as_table
from raykern.files.table import Table


def with_options(estimator: Any, Y: Any) -> tuple[Any, ColumnOptions]:
    """Y becomes a table, if it is an array and some of its columns are singled out."""
    if estimator.categorical is None and estimator.ignore is None:
        return Y, GUESS_COLUMNS
    options = column_options(estimator, (table := _table(Y)).names)
    table.find_all([*options.categorical, *options.unused])
    return table, options


def with_conditions(estimator: Any, X: Any, Y: Any) -> tuple[Any, Any, ColumnOptions]:
    """The options that name a column of the table X are applied to it here."""
    given = as_table(X.to_frame() if hasattr(X, "to_frame") else X)
    if given is None or (estimator.categorical, estimator.ignore) == (None, None):
        return X, *with_options(estimator, Y)
    options = column_options(estimator, (table := _table(Y)).names)
    labels, left_out = (
        {given.lookup(n) for n in names} for names in (options.categorical, options.unused)
    )
    columns = {
        name: cells.text(given, name).dictionary_encode() if name in labels else given.column(name)
        for name in given.names
        if name not in left_out
    }
    if not columns:
        raise ValueError("ignore names every column of X. Use Sampler, which takes no conditions.")
    forced, unused = (
        [n for n in names if table.lookup(n) or not given.lookup(n)]
        for names in (options.categorical, options.unused)
    )
    table.find_all([*forced, *unused])
    return (
        replace(given, data=pa.table(columns)),
        table,
        replace(options, categorical=forced, unused=unused),
    )


def _table(Y: Any) -> Table:
    if hasattr(Y, "to_frame"):  # a Series
        Y = Y.to_frame()
    return as_table(Y, "Y") or rows_as_table(as_array(Y)[:, None] if np.ndim(Y) == 1 else Y, "Y")
