"""Tables to the arrays of a fit, in a form that can be sent to workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.schema import Schema
from raykern.columns.weights import Weighing, weights_in_column
from raykern.files.table import Table


@dataclass(frozen=True)
class Targets:
    names: tuple[str, ...]
    classes: np.ndarray | None  # None for regression

    def __call__(self, table: Table) -> np.ndarray:
        """(n, t), with NaN for a gap."""
        if self.classes is None:
            return numbers_with_gaps(table, self.names)
        return indicators(cells.typed_labels(table, self.names[0]), self.classes)


@dataclass(frozen=True)
class Encoder:
    schema: Schema
    targets: Targets
    held_out: bool  # see `Category.coordinates`
    weight_column: str | None
    weighing: Weighing

    def __call__(
        self, table: Table, ids: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """X (n, d), the targets (n, t), and the weights, unless all are one."""
        given = weights_in_column(table, self.weight_column) if self.weight_column else None
        X, targets = self.schema(table, ids if self.held_out else None), self.targets(table)
        return X, targets, self.weighing(given, targets)


def numbers_with_gaps(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([cells.numbers(table, name) for name in names])


def indicators(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(n, classes), with a one for each row's class."""
    found = labels[:, None] == classes
    if not (known := found.any(axis=1)).all():
        raise ValueError(
            f"y has a new label, {labels[known.argmin()]}, at row {known.argmin()}. Give every "
            "label as `classes` in the first call of partial_fit, or fit again."
        )
    return found.astype(float)


def has_target(table: Table, names: Sequence[str], labels: bool, gaps: bool = False) -> np.ndarray:
    """Which rows have a value in every one of these columns, or with `gaps` in any."""
    missing = [
        cells.gaps(column, spelled=not labels or cells.mostly_numbers(column))
        for column in map(table.column, names)
    ]
    return ~(np.all if gaps else np.any)(missing, axis=0)


def rows_to_fit(
    table: Table, names: Sequence[str], labels: bool, weight_column: str | None
) -> tuple[np.ndarray, int]:
    """Which rows have a target and a weight, and how many have a target."""
    kept = has_target(table, names, labels, gaps=True)
    count = int(kept.sum())
    if weight_column and count:
        kept[kept] = weights_in_column(table.filter(kept), weight_column) > 0
    return kept, count


def distinct_labels(table: Table, name: str) -> np.ndarray:
    labels = np.unique(cells.typed_labels(table, name))
    if labels.dtype.kind == "f" and np.any(labels != labels.round()):
        raise ValueError(f"The target {name!r} is continuous. Fit a regression to it.")
    return labels


def labels_to_json(classes: np.ndarray) -> dict[str, Any]:
    if classes.dtype.kind == "S":
        values = np.char.decode(classes, "latin-1")
    else:
        values = classes.view(np.int64) if classes.dtype.kind in "mM" else classes
    return {"dtype": classes.dtype.str, "values": values.tolist()}


def labels_from_json(saved: dict[str, Any]) -> np.ndarray:
    dtype = np.dtype(saved["dtype"])
    values = np.char.encode(saved["values"], "latin-1") if dtype.kind == "S" else saved["values"]
    return np.array(values, dtype)
