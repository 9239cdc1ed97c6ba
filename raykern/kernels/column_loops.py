"""Passes over rows with a number for each column. NumPy starts its loop anew at every row, which
is slow on narrow ones, and makes a further pass to widen float32."""

import numpy as np

from raykern.parallel.chunks import row_slices
from raykern.parallel.jit import jit, read_only


def _rows(X: np.ndarray, *by_column: np.ndarray) -> np.ndarray:
    """As the loops take them, which check no bounds."""
    for numbers in by_column:
        if numbers.shape != X.shape[1:]:
            raise ValueError(f"Rows of shape {X.shape} met a scaling of {numbers.size} columns.")
    return read_only(X, np.float32 if X.dtype == np.float32 else float)


def column_ranges(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each, in float64."""
    low, high = np.full(X.shape[1], np.inf), np.full(X.shape[1], -np.inf)
    for rows in row_slices(len(X), 8 * X.shape[1]):
        _widen(_rows(X[rows]), low, high)
    return low, high


def rows_outside(X: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Which have a cell that is below or above its column's limits."""
    outside = np.empty(len(X), bool)
    for rows in row_slices(len(X), 8 * X.shape[1]):
        _mark_outside(_rows(X[rows], low, high), low, high, outside[rows])
    return outside


def standardised(X: np.ndarray, shift: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """(X − shift) / spread, row-major and in float64."""
    rows, out = _rows(X, shift, spread), np.empty(X.shape)
    _standardise(rows, read_only(shift, float), 1 / spread, out)
    return out


@jit()
def _widen(X: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    for i in range(len(X)):
        for j in range(len(low)):
            low[j], high[j] = min(low[j], X[i, j]), max(high[j], X[i, j])


@jit()
def _mark_outside(X: np.ndarray, low: np.ndarray, high: np.ndarray, outside: np.ndarray) -> None:
    for i in range(len(X)):
        count = 0
        for j in range(len(low)):
            count += (X[i, j] < low[j]) | (X[i, j] > high[j])
        outside[i] = count > 0


@jit()
def _standardise(X: np.ndarray, shift: np.ndarray, gain: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(X)):
        for j in range(len(shift)):
            out[i, j] = (X[i, j] - shift[j]) * gain[j]
