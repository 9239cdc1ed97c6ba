"""Sizes and directions of a matrix's columns."""

import numpy as np


def column_sizes(B: np.ndarray) -> np.ndarray:
    size = np.abs(B).max(axis=0)
    return np.where(size > 0, size, 1.0)
