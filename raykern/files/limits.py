"""How large a file that is read whole may be. Each limit is checked before the memory is taken."""

from collections.abc import Iterable

import numpy as np

MOST_EXPANDED = 4 * 10**9  # bytes
# Real tables shrink 3 to 100 times. Below the free size, any ratio is harmless.
MOST_RATIO, FREE_BYTES = 500, 256 * 10**6
MOST_COLUMNS = 100_000
MOST_CELLS = 10**9
MOST_PYTHON_CELLS = 5 * 10**7  # of a workbook or of JSON, where each is a Python object
LONGEST_CELL, LONGEST_LINE = 4 * 10**6, 16 * 10**6
DEEPEST = 64  # of JSON
_NO_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_STEPS = bytes.maketrans(b'"[{]}', b"\0\1\1\xff\xff")  # in depth, as signed bytes


class LimitError(ValueError):
    """Readers let this through, where they would call any other error damage."""


def require_expansion(source: str, expanded: int, packed: int) -> None:
    if expanded > MOST_EXPANDED:
        raise LimitError(
            f"{source} expands to more than the limit of {MOST_EXPANDED / 1e9:.0f} GB. For data "
            "of that size, use a folder of Parquet files, which is read a piece at a time."
        )
    require_ratio(source, expanded, packed)


def require_parts_expand(source: str, parts: Iterable[int], packed: int) -> None:
    """For the expanded sizes of row groups or batches, whose total only the ratio limits."""
    total = 0
    for size in parts:
        require_expansion(source, size, packed)
        require_ratio(source, total := total + size, packed)


def require_ratio(source: str, expanded: int, packed: int) -> None:
    if expanded > max(FREE_BYTES, MOST_RATIO * packed):
        raise LimitError(
            f"{source} expands beyond the limit of {MOST_RATIO} times its size. If it really is a "
            "table, unpack it first, or save it as CSV."
        )


def require_shape(source: str, n_rows: int, n_columns: int, most_cells: int = MOST_CELLS) -> None:
    if n_columns > MOST_COLUMNS:
        raise LimitError(
            f"{source} has {n_columns:,} columns, and the limit is {MOST_COLUMNS:,}. If rows and "
            "columns are swapped, transpose it. In Python, an array may be wider."
        )
    if n_rows * n_columns > most_cells:
        raise LimitError(
            f"{source} has more than the limit of {most_cells:,} cells. For data of that size, "
            "use a folder of Parquet files, which is read a piece at a time."
        )


def cell_too_long(place: str) -> LimitError:
    return LimitError(f"{place} has a cell beyond the limit of {LONGEST_CELL // 10**6} MB.")


def require_short_lines(source: str, content: bytes) -> None:
    start = 0
    while (stop := start + LONGEST_LINE) < len(content):
        if (end := max(content.rfind(mark, start, stop) for mark in (b"\n", b"\r"))) < 0:
            line = content.count(b"\n", 0, start) + 1
            raise LimitError(
                f"{source}, line {line:,}, is beyond the limit of {LONGEST_LINE // 10**6} MB for a "
                f"line. A cell may have {LONGEST_CELL // 10**6} MB."
            )
        start = end + 1


def is_nested_beyond(text: bytes, depth: int) -> bool:
    """Whether that many brackets of JSON, outside its strings, are ever open at once."""
    if text.count(b"[") + text.count(b"{") <= depth:
        return False
    plain = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    steps = np.frombuffer(plain.translate(_STEPS, _NO_STRUCTURE), np.int8)
    is_quoted = np.logical_xor.accumulate(steps == 0)
    return bool(np.cumsum(steps[~is_quoted], dtype=np.int32).max(initial=0) > depth)
