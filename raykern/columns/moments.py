"""Sizes and directions of a matrix's columns."""

import numpy as np


def column_sizes(B: np.ndarray) -> np.ndarray:
    size = np.abs(B).max(axis=0)
    return np.where(size > 0, size, 1.0)


def root_mean_square(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    size = column_sizes(values)  # squares may overflow
    return size * np.sqrt(np.average((values / size) ** 2, 0, weights))
