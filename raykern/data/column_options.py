"""An estimator's options on columns, for the X that it is given."""

from collections.abc import Mapping
from dataclasses import replace

from scipy.sparse import issparse

from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions, named_columns
from raykern.data.arguments import FitArguments
from raykern.data.inputs import require_finite_array
from raykern.data.sources import is_out_of_core
from raykern.files.frames import as_table, rows_as_table

NAMES = "categorical", "ignore", "sphere", "periodic"


def column_options(estimator: object, among: list[str] | None) -> ColumnOptions:
    """Positions count `among` these columns."""
    given = {name: getattr(estimator, name, None) for name in NAMES}
    if not isinstance(periods := given["periodic"], Mapping | None):
        raise ValueError(f"periodic takes a dict of periods, as {{'wind': 360}}; got {periods!r}.")
    forced, ignored, sphere, circles = (named_columns(name, given[name], among) for name in NAMES)
    periodic = list(zip(circles, (periods or {}).values()))
    return ColumnOptions((), (), forced, unused=ignored, sphere=sphere, periodic=periodic)


def with_column_options(
    arguments: FitArguments, estimator: object, labels: bool
) -> tuple[FitArguments, ColumnOptions]:
    """X becomes a table, if it is an array and some of its columns are singled out."""
    if not (given := [name for name in NAMES if getattr(estimator, name, None) is not None]):
        return arguments, GUESS_COLUMNS
    if is_out_of_core(X := arguments.X):
        options = column_options(estimator, None)
        return arguments, replace(options, ignore=options.unused, unused=())
    if issparse(X):
        raise ValueError(f"{given[0]} is for tables and dense arrays, and X is sparse.")
    table = as_table(X) or rows_as_table(X, "X")
    options = column_options(
        estimator, GUESS_COLUMNS.columns(table, arguments.aside(table, labels))
    )
    if not (options.categorical or options.unused or options.angled):
        return arguments, GUESS_COLUMNS
    require_finite_array(X, [table.names.index(name) for name in table.find_all(options.unused)])
    return replace(arguments, X=table), options
