"""What a sample is conditioned on: numbers, or labels that become indicator columns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.columns.checks import as_rows
from raykern.files.frames import target_names
from raykern.files.table import listing

MOST_LABELS = 1000


@dataclass(frozen=True)
class Conditions:
    names: list[str] | None
    levels: list[list[str] | None]  # for each column; None for numbers

    @staticmethod
    def of(X: Any) -> "Conditions":
        levels: list[list[str] | None] = []
        for column in _cells(X, None).T:
            words = (
                any(isinstance(cell, str) for cell in column)
                if column.dtype.kind in "OU"
                else False
            )
            levels.append(np.unique(column.astype(str)).tolist() if words else None)
            if len(levels[-1] or ()) > MOST_LABELS:
                raise ValueError(f"Column {len(levels) - 1} of X has over {MOST_LABELS} labels.")
        return Conditions(target_names(X), levels)

    def __call__(self, X: Any) -> np.ndarray:
        """Rows of numbers, from a table, a list of rows, one row, or a mapping by name."""
        if self.names and (isinstance(X, Mapping) or len(target_names(X) or ()) > 1):
            if absent := set(self.names) - set(target_names(X) or X):
                raise ValueError(f"The condition lacks the column {absent.pop()!r}.")
            X = np.stack(
                [np.atleast_1d(np.asarray(X[name], object)) for name in self.names], axis=1
            )
        cells = _cells(X, len(self.levels))
        if cells.shape[1] != len(self.levels):
            raise ValueError(
                f"X has {cells.shape[1]} columns, and the model takes {len(self.levels)}."
            )
        return as_rows(np.column_stack(list(map(_numbers, cells.T, self.levels))), "X")


def _cells(X: Any, width: int | None) -> np.ndarray:
    """A vector is one row if the model has several columns, and otherwise a column."""
    cells = np.asarray(X, object if isinstance(X, list | tuple) else None)
    if cells.ndim > 2 or not cells.size:
        raise ValueError(f"X must be a table with at least one row; its shape is {cells.shape}.")
    return cells if cells.ndim == 2 else cells.reshape((1, -1) if width and width > 1 else (-1, 1))


def _numbers(column: np.ndarray, levels: list[str] | None) -> np.ndarray:
    if levels is None:
        return column
    indicators = np.array([str(cell) for cell in column])[:, None] == np.array(levels)
    if not (known := indicators.any(axis=1)).all():
        raise ValueError(
            f"The label {str(column[known.argmin()])[:60]!r} is not among {listing(levels)}."
        )
    return indicators.astype(float)
