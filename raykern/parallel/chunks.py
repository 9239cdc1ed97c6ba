"""Parts of an array: runs of rows that fit a memory budget, and chosen rows."""

from collections.abc import Iterator

import numpy as np

TILE_BYTES = 4 << 20  # a tile that is written and then read should stay in the last cache


def row_slices(n_rows: int, row_bytes: int, budget: int = TILE_BYTES) -> Iterator[slice]:
    """Consecutive runs of rows of at most `budget` bytes, or of one row."""
    step = max(1, budget // max(row_bytes, 1))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def rows_at(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """array[rows]. `take` is five times as fast on narrow rows, but would copy another layout."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind == "i" and array.flags.c_contiguous:
        return array.take(rows, 0)
    return array[rows]
