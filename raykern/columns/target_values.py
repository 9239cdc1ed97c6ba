"""A table's target columns, as numbers or as class indicators."""

from collections.abc import Sequence

import numpy as np

from raykern.columns import cells
from raykern.columns.weights import weights_in_column
from raykern.files.json_value import Json
from raykern.files.table import Table


def target_matrix(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([cells.numbers(table, name) for name in names])


def indicators(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(n, classes), with a one for each row's class."""
    is_class = labels[:, None] == classes
    if not (known := is_class.any(axis=1)).all():
        raise ValueError(
            f"y has a new label, {labels[known.argmin()]}, at row {known.argmin()}. Give every "
            "label as `classes` in the first call of partial_fit, or fit again."
        )
    return is_class.astype(float)


def has_target(
    table: Table, names: Sequence[str], labels: bool, allow_missing: bool = False
) -> np.ndarray:
    """Which rows have a value in every one of these columns, or with `allow_missing` in any."""
    missing = [
        cells.missing_mask(column, spelled=not labels or cells.mostly_numbers(column))
        for column in map(table.column, names)
    ]
    return ~(np.all if allow_missing else np.any)(missing, axis=0)


def rows_to_fit(
    table: Table, names: Sequence[str], labels: bool, weight_column: str | None, allow_missing: bool
) -> tuple[np.ndarray, int]:
    """Which rows have a target and a weight, and how many have a target."""
    kept = has_target(table, names, labels, allow_missing)
    count = int(kept.sum())
    if weight_column and count:
        kept[kept] = weights_in_column(table.filter(kept), weight_column) > 0
    return kept, count


def distinct_labels(table: Table, name: str) -> np.ndarray:
    labels = np.unique(cells.typed_labels(table, name))
    if labels.dtype.kind == "f" and np.any(labels != labels.round()):
        raise ValueError(f"The target {name!r} is continuous. Fit a regression to it.")
    return labels


def labels_to_json(classes: np.ndarray) -> Json:
    if classes.dtype.kind == "S":
        values = np.char.decode(classes, "latin-1")
    else:
        values = classes.view(np.int64) if classes.dtype.kind in "mM" else classes
    return {"dtype": classes.dtype.str, "values": values.tolist()}


def labels_from_json(saved: Json) -> np.ndarray:
    dtype = np.dtype(saved["dtype"])
    values = np.char.encode(saved["values"], "latin-1") if dtype.kind == "S" else saved["values"]
    return np.array(values, dtype)
