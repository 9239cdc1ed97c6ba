"""Two tables as two clouds of points with the same columns."""

import numpy as np

from raykern.cli.terminal import note
from raykern.columns import cells
from raykern.columns.kinds import ColumnOptions
from raykern.columns.weights import weights_in_column
from raykern.files.table import Table, listing

LOPSIDED = 0.95  # of the variance, in one column: the others then hardly move a border


def weights(name: str | None, *tables: Table) -> list[np.ndarray]:
    """Each table's column of this name. A table that lacks it has equal weights."""
    if name is not None and not any(table.lookup(name) for table in tables):
        tables[0].find(name)
    masses = []
    for table in tables:
        has_them = name is not None and table.lookup(name)
        masses.append(weights_in_column(table, str(name)) if has_them else np.ones(len(table)))
        if not masses[-1].any():
            raise ValueError(f"Column {name!r} of {table.source} is all zeros: no mass to move.")
        if name is not None and not has_them:
            note(f"{table.source} has no column {name!r}, so its rows have equal weights.")
    return masses


def without(ignored: list[str], *tables: Table) -> list[Table]:
    """The tables without these columns, and without those of words."""
    for name in ignored:  # it may be in either table alone
        next((table for table in tables if table.lookup(name)), tables[0]).find(name)
    options = (ColumnOptions(ignore=list(filter(table.lookup, ignored))) for table in tables)
    return [_without_words(t.select(chosen.columns(t))) for t, chosen in zip(tables, options)]


def _without_words(table: Table) -> Table:
    words = [n for n in table.names if cells.only_words(table.column(n))]
    if not 0 < len(words) < len(table.names):
        return table
    note(f"Left out of {table.source}, since they hold no numbers: {listing(words)}.")
    return table.select([name for name in table.names if name not in words])


def numbers(table: Table, names: list[str]) -> np.ndarray:
    try:
        return cells.matrix(table, names)
    except ValueError as error:
        remedy = "Transport takes complete columns of numbers; --ignore leaves out others."
        raise ValueError(f"{error} {remedy}") from None


def counterparts(first: Table, second: Table) -> list[str]:
    """The second table's columns in the first's order: by name, or by position if none agree."""
    if first.named and second.named and any(map(second.lookup, first.names)):
        return [second.find(name) for name in first.names]
    if len(first.names) != len(second.names):
        raise ValueError(
            f"{first.source} has {len(first.names)} columns and {second.source} has "
            f"{len(second.names)}; they must agree."
        )
    if first.named and second.named:
        note("The tables share no column name, so columns are paired by position.")
    return second.names


def standardised(X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both in the same units: the root of the two tables' mean variance, however long each is."""
    deviations = np.sqrt(mean_variances(X, Y))
    return X / (units := np.where(deviations > 0, deviations, 1)), Y / units


def note_dominant_column(variances: np.ndarray, names: list[str], what: str) -> None:
    if len(set(names)) > 1 and variances.max() > LOPSIDED * variances.sum():
        note(
            f"Column {names[variances.argmax()]!r} holds {variances.max() / variances.sum():.0%} "
            f"of the variance, so it decides the {what}. With --scaling standard, all count alike."
        )


def mean_variances(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """About their first rows, so that a constant column's is exactly zero."""
    return ((X - X[0]).var(axis=0) + (Y - Y[0]).var(axis=0)) / 2
