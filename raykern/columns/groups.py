"""The groups that a fit's rows belong to, such as subjects or sites, as numbers from zero."""

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns import cells
from raykern.columns.targets import missing_values
from raykern.files.table import Table


def groups_in_column(table: Table, name: str) -> np.ndarray:
    name = table.find(name)
    text = cells.text(table, name)
    if text.null_count:
        row = int(np.argmax(np.asarray(text.is_null())))
        raise table.fault(name, row, "the row has no group. Give it one, or drop it.")
    return renumbered(cells.distinct(text)[1])


def group_numbers(groups: ArrayLike, n_rows: int) -> np.ndarray:
    """From a label for each row."""
    if isinstance(groups, str):
        raise ValueError(f"groups={groups!r} names a column, but X is not a table.")
    labels = np.asarray(groups)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(f"X has {n_rows} rows and groups has shape {labels.shape}.")
    if (missing := missing_values(labels := labels.ravel())).any():
        raise ValueError(f"groups has no label at row {missing.argmax()}. Give it one, or drop it.")
    labels = labels.astype(str) if labels.dtype == object else labels
    return renumbered(np.unique(labels, return_inverse=True)[1])


def renumbered(numbers: np.ndarray) -> np.ndarray:
    """Numbered in order of appearance, so that the labels' type changes nothing."""
    _, first, slots = np.unique(numbers, return_index=True, return_inverse=True)
    if len(first) < 2:
        raise ValueError("All of the rows are in one group, so no group can be held out.")
    return np.argsort(np.argsort(first))[slots]
