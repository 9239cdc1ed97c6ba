"""An estimator's `categorical` and `ignore`, for the X that it is given."""

from typing import Any

from scipy.sparse import issparse
from sklearn.base import is_classifier

from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions, named_columns
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.inputs import Encoded, require_finite_array
from raykern.files.frames import as_table, rows_as_table
from raykern.files.table import Table
from raykern.multiscale.sources import is_out_of_core


def input_columns(table: Table, given: Given, labels: bool = False) -> Table:
    """Those that `fit`'s other arguments do not name. A position is a place among them."""
    return table.select(GUESS_COLUMNS.columns(table, given.aside(table, labels)))


def with_column_options(estimator: Any, data: Given) -> tuple[Any, ColumnOptions]:
    """X, as a table if it is an array and some of its columns are singled out, and the options."""
    X = data.X
    given = {option: getattr(estimator, option, None) for option in ("categorical", "ignore")}

    def chosen(names: list[str] | None) -> list[list[str]]:
        return [named_columns(option, columns, names) for option, columns in given.items()]

    if isinstance(X, Encoded) or all(columns is None for columns in given.values()):
        return X, GUESS_COLUMNS
    if is_out_of_core(X):
        categorical, ignore = chosen(None)
        return X, ColumnOptions((), ignore, categorical)
    if issparse(X):
        raise ValueError("categorical and ignore are for tables and dense arrays, and X is sparse.")
    table = as_table(X) or rows_as_table(X, "X")
    categorical, ignore = chosen(input_columns(table, data, is_classifier(estimator)).names)
    if not categorical and not ignore:
        return X, GUESS_COLUMNS
    require_finite_array(X, [table.names.index(name) for name in table.find_all(ignore)])
    return table, ColumnOptions((), (), categorical, unused=ignore)
