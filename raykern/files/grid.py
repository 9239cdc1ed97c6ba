"""From a grid of text cells to a table: the header, and what is only padding."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")
_PADDING = " \t\n\u00a0\u200b\u202f\u3000\ufeff"


def is_blank(cells: Sequence[str]) -> bool:
    return not any(cell.strip(_PADDING) for cell in cells)


def header_row(rows: list[list[str]], source: str) -> tuple[int, list[str] | None]:
    """Where the table starts among its first non-blank rows, and its names if it has a header."""
    if not rows:
        raise ValueError(f"{source} is empty.")
    filled = [sum(not is_blank([cell]) for cell in row) for row in rows]
    width = Counter(map(len, rows[::-1])).most_common(1)[0][0]
    # A title is a row with far fewer cells than the fullest, or one that splits differently.
    least = max(filled) // 2 + (max(filled) > 2)
    at = next(
        (
            i
            for i, row in enumerate(rows)
            if filled[i] >= max(least, min(max(filled), 2) if row[0].strip() else 1)
            and (len(row) == width or filled[i] >= max(filled))
        ),
        0,
    )
    names = [cell.strip(_PADDING) for cell in rows[at]]
    given = [name for name in names if name]
    counting = len(given) > 1 and given == [str(i) for i in range(len(given))]  # as pandas writes
    if all(map(_NUMBER.fullmatch, given)) and not counting:
        if at:  # the row above the numbers is their header, so it is the numbers that misfit
            return at - 1, [cell.strip(_PADDING) for cell in rows[at - 1]]
        return at, None
    if at + 1 == len(rows):
        raise ValueError(f"{source} has a header but no rows.")
    return at, names


def start_notes(source: str, start: str | None, names: list[str] | None) -> tuple[str, ...]:
    """What the user should hear of `header_row`. `start` is the header's place, below a title."""
    notes = [f"{source}: the table starts at {start}; what is above was skipped."] if start else []
    if names is None:
        notes.append(f"{source} has no header, so its columns are numbered from 0.")
    return tuple(notes)


def tidy(
    columns: list[pa.ChunkedArray], names: list[str] | None, source: str
) -> tuple[pa.Table, np.ndarray]:
    """Trim cells, make empty ones null, and drop blank rows and blank unnamed columns.

    Also returns the positions of the rows that stay.
    """
    kept: dict[str, pa.ChunkedArray] = {}
    for position, column in enumerate(columns):
        column = pc.utf8_trim(column, _PADDING)
        if pc.min(pc.binary_length(column)).as_py() == 0:
            column = pc.if_else(pc.equal(column, ""), None, column)
        name = "" if names is None else names[position]
        if not name and column.null_count == len(column):
            continue
        name = name or (str(len(kept)) if names is None else f"Unnamed: {position}")
        if name in kept:
            raise ValueError(f"{source} has two columns named {name!r}. Rename one.")
        kept[name] = column
    table = pa.table(kept)
    if not all(column.null_count for column in kept.values()):
        return table, np.arange(len(table))
    filled = reduce(pc.or_, (column.is_valid() for column in kept.values()))
    return table.filter(filled), np.flatnonzero(filled.to_numpy())
