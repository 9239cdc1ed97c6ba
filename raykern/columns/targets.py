"""The targets that go with a table's rows, and the rows that have none."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.target_values import has_target, target_matrix
from raykern.files.frames import is_missing, target_names
from raykern.files.table import Table, listing, lookup

FEW_VALUES = 10


def with_targets(
    table: Table, names: Sequence[str], labels: bool, allow_missing: bool = False
) -> Table:
    """The rows that `has_target` keeps. The others are counted in a warning."""
    require_one_label(names, labels)
    kept = has_target(table, names, labels, allow_missing)
    count_left_out(len(table), int(kept.sum()), table.source)
    return table.filter(kept)


def target_columns(table: Table, y: object, labels: bool) -> list[str]:
    """The table's columns that y names. A list as long as the table may hold values instead."""
    names = column_names(y) or []
    is_as_long = not isinstance(y, str) and len(names) == len(table)
    holds_values = is_as_long and (labels or not all(map(table.lookup, names)))
    return [] if holds_values else table.find_all(names)


def target_order(given: list[str] | None, fitted: list[str] | None) -> list[int] | slice:
    """The place of each fitted target among those given: by name, or else by position."""
    if not given or not fitted or len(given) != len(fitted):
        return slice(None)
    matched = [lookup(name, given) for name in fitted]
    if all(name in (None, in_place) for name, in_place in zip(matched, given)):
        return slice(None)
    if set(matched) != set(given) or len(set(given)) < len(given):
        raise ValueError(
            f"The model's targets are {listing(fitted)}, and those given are {listing(given)}. "
            "Give the model's names, in any order."
        )
    return [given.index(name) for name in matched if name is not None]


def paired(
    table: Table, y: object, labels: bool, allow_missing: bool = False
) -> tuple[Table, np.ndarray, list[str] | None]:
    """The rows that have a target, those targets, and their names."""
    if names := target_columns(table, y, labels):
        table = with_targets(table, names, labels, allow_missing)
        values = cells.typed_labels(table, names[0]) if labels else target_matrix(table, names)
        return table, values.ravel() if len(names) == 1 else values, names
    values = np.asarray(y)
    if values.shape[:1] != (len(table),):
        raise ValueError(f"X has {len(table)} rows and y has shape {values.shape}.")
    kept = rows_with_targets(table, values, labels, allow_missing)
    count_left_out(len(table), int(kept.sum()), table.source)
    values = values[kept]
    if values.dtype == object and values.ndim == 1 and not isinstance(values[0], str):
        values = np.array(values.tolist())  # such as booleans, which had None among them
    elif values.dtype == object:
        values = np.where(missing_values(values), np.nan, values)
    return table.filter(kept), values, target_names(y)


def rows_with_targets(
    table: Table, y: object, labels: bool, allow_missing: bool = False
) -> np.ndarray:
    """Which rows `paired` keeps."""
    if names := target_columns(table, y, labels):
        return has_target(table, names, labels, allow_missing)
    missing = missing_values(np.asarray(y)).reshape(len(table), -1)
    return missing.sum(axis=1) < (missing.shape[1] if allow_missing else 1)


def require_one_label(names: Sequence[str], labels: bool) -> None:
    if labels and len(names) > 1:
        raise ValueError("Classification takes one target.")


def require_every_target(targets: np.ndarray, names: Sequence[str] | None) -> None:
    """It warns of one that missing values have left with hardly any rows."""
    for j, count in enumerate((~np.isnan(targets)).sum(axis=0).tolist()):
        if count < min(FEW_VALUES, len(targets)):
            name = f"The target {repr(names[j]) if names else j}"
            if not count:
                raise ValueError(f"{name} has no value to learn from.")
            message = f"{name} has only {count} value(s): its scores mean little."
            warnings.warn(message, stacklevel=5)


def column_names(y: Any) -> list[str] | None:
    """The names that y is, as in `fit(table, "price")`."""
    names = [y] if isinstance(y, str) else y
    words = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return list(names) if words and names else None


def missing_values(values: np.ndarray) -> np.ndarray:
    if values.dtype == object:
        return np.frompyfunc(is_missing, 1, 1)(values).astype(bool)
    return np.isnan(values) if values.dtype.kind in "fmM" else np.zeros(values.shape, bool)


def count_left_out(n_rows: int, n_kept: int, source: str) -> None:
    if not n_kept:
        raise ValueError(f"No row of {source} has a target.")
    if n_kept < n_rows:
        message = f"Left out {n_rows - n_kept:,} of {n_rows:,} rows, which have no target."
        warnings.warn(message, stacklevel=2)
