"""Tables to the arrays of a fit, in a form that can be sent to workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.schema import Schema
from raykern.files.table import Table


@dataclass(frozen=True)
class Targets:
    names: tuple[str, ...]
    classes: np.ndarray | None  # None for regression

    def __call__(self, table: Table) -> np.ndarray:
        """(n, t)."""
        if self.classes is None:
            return cells.matrix(table, self.names)
        return indicators(cells.typed_labels(table, self.names[0]), self.classes)


@dataclass(frozen=True)
class Encoder:
    schema: Schema
    targets: Targets
    held_out: bool  # see `Category.coordinates`

    def __call__(self, table: Table, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X (n, d) and the targets (n, t)."""
        return self.schema(table, ids if self.held_out else None), self.targets(table)


def indicators(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(n, classes), with a one for each row's class."""
    found = labels[:, None] == classes
    if not (known := found.any(axis=1)).all():
        raise ValueError(
            f"y has a new label, {labels[known.argmin()]}, at row {known.argmin()}. Give every "
            "label as `classes` in the first call of partial_fit, or fit again."
        )
    return found.astype(float)


def has_target(table: Table, names: Sequence[str], labels: bool) -> np.ndarray:
    """Which rows have a value in every one of these columns."""
    missing = np.zeros(len(table), bool)
    for column in map(table.column, names):
        words = labels and not cells.mostly_numbers(column)
        missing |= cells.gaps(column, spelled=not words)
    return ~missing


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
