"""Sizes and directions of a matrix's columns."""

import numpy as np


def column_sizes(B: np.ndarray) -> np.ndarray:
    size = np.abs(B).max(axis=0)
    return np.where(size > 0, size, 1.0)


def root_mean_square(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    size = column_sizes(values)  # squares may overflow
    return size * np.sqrt(np.average((values / size) ** 2, 0, weights))


def principal_axes(
    centred: np.ndarray, least: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of squares (k,) along the principal axes (d, k) of rows (n, d), the widest first.

    Axes with at most `least` times the first's are left out.
    """
    squares, axes = np.linalg.eigh(centred.T @ centred)
    count = len(squares) if least is None else (squares > least * squares.max(initial=0)).sum()
    return squares[::-1][:count], axes[:, ::-1][:, :count]
