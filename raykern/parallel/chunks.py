"""Runs of rows that fit a memory budget."""

from collections.abc import Iterator

TILE_BYTES = 4 << 20  # a tile that is written and then read should stay in the last cache


def row_slices(n_rows: int, row_bytes: int, budget: int = TILE_BYTES) -> Iterator[slice]:
    """Consecutive runs of rows of at most `budget` bytes, or of one row."""
    step = max(1, budget // max(row_bytes, 1))
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))
