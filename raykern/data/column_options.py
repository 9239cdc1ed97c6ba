"""An estimator's `categorical` and `ignore`, for the X that it is given."""

from dataclasses import replace

from scipy.sparse import issparse

from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions, named_columns
from raykern.data.arguments import FitArguments
from raykern.data.inputs import require_finite_array
from raykern.data.sources import is_out_of_core
from raykern.files.frames import as_table, rows_as_table


def with_column_options(
    arguments: FitArguments, categorical: object, ignore: object, labels: bool
) -> tuple[FitArguments, ColumnOptions]:
    """X becomes a table, if it is an array and some of its columns are singled out."""

    def named(among: list[str] | None) -> tuple[list[str], list[str]]:
        forced = named_columns("categorical", categorical, among)
        return forced, named_columns("ignore", ignore, among)

    if categorical is None and ignore is None:
        return arguments, GUESS_COLUMNS
    if is_out_of_core(X := arguments.X):
        forced, ignored = named(None)
        return arguments, ColumnOptions((), ignored, forced)
    if issparse(X):
        raise ValueError("categorical and ignore are for tables and dense arrays, and X is sparse.")
    table = as_table(X) or rows_as_table(X, "X")
    forced, ignored = named(GUESS_COLUMNS.columns(table, arguments.aside(table, labels)))
    if not forced and not ignored:
        return arguments, GUESS_COLUMNS
    require_finite_array(X, [table.names.index(name) for name in table.find_all(ignored)])
    return replace(arguments, X=table), ColumnOptions((), (), forced, unused=ignored)
