"""From a file to the arrays that an estimator takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.cli.terminal import note
from raykern.tables import cells
from raykern.tables.reading import read_table
from raykern.tables.table import ReadOptions, Table

MOST_GUESSED_CLASSES = 20


def read(
    path: str,
    options: ReadOptions,
    features: Sequence[str] = (),
    targets: Sequence[str] = (),
    targets_required: bool = True,
) -> Table:
    table = read_table(path, options, features, targets, targets_required)
    for text in table.notes:
        note(text)
    return table


def feature_values(table: Table, columns: list[str], named: bool) -> Any:
    """The columns as an Arrow table under these names, or as a bare matrix."""
    matrix = cells.matrix(table, columns)
    return pa.table(dict(zip(columns, matrix.T))) if named else matrix


def guess_task(table: Table, targets: list[str]) -> str:
    """Classification for one target of words, or of a few whole numbers that repeat."""
    if len(targets) > 1:
        return "regression"
    if not cells.mostly_numbers(table.column(targets[0])):
        return "classification"
    values = cells.numbers(table, targets[0])
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    few = len(distinct) <= min(MOST_GUESSED_CLASSES, len(values) // 4)
    return "classification" if few and np.all(distinct == distinct.round()) else "regression"


def target_values(table: Table, targets: list[str], task: str) -> np.ndarray:
    if task == "classification":
        if len(targets) > 1:
            raise ValueError("Classification takes one --target.")
        return cells.labels(table, targets[0])
    values = cells.matrix(table, targets)
    return values[:, 0] if len(targets) == 1 else values
