"""From a grid of text cells to a table: the header, and what is only padding."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.files import limits
from raykern.files.numerals import PLAIN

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
    if _is_like_the_rest(names, rows[at + 1 :]):
        return at, None
    if at + 1 == len(rows):
        raise ValueError(f"{source} has a header but no rows.")
    return at, names


def _is_like_the_rest(first: list[str], rest: list[list[str]]) -> bool:
    """It has a number wherever they do, and a word that recurs below, as no header's would."""
    rows = [[cell.strip(_PADDING) for cell in row] for row in rest if len(row) == len(first)]
    has_number = has_repeat = False
    for cell, below in zip(first, zip(*(row for row in rows if row != first))):
        if _NUMBER.fullmatch(cell):
            has_number = True
        elif cell and 2 * sum(bool(_NUMBER.fullmatch(own)) for own in below) > len(below):
            return False
        else:
            has_repeat |= bool(cell) and cell in below
    return has_number and has_repeat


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
        lengths = pc.min_max(pc.binary_length(column)).as_py()
        if (lengths["max"] or 0) > limits.LONGEST_CELL:
            raise limits.cell_too_long(f"{source}, column {position + 1},")
        if lengths["min"] == 0:
            column = pc.if_else(pc.equal(column, ""), None, column)
        name = "" if names is None else names[position]
        if not name and column.null_count == len(column):
            continue
        name = name or (str(len(kept)) if names is None else f"Unnamed: {position}")
        if name in kept:
            raise ValueError(f"{source} has two columns named {name!r}. Rename one.")
        kept[name] = column
    table = pa.table(kept)
    if not kept or not all(column.null_count for column in kept.values()):
        return table, np.arange(len(table))
    filled = reduce(pc.or_, (column.is_valid() for column in kept.values()))
    return table.filter(filled), np.flatnonzero(filled.to_numpy())


def with_na_values(table: pa.Table, words: str | None) -> pa.Table:
    """The table, in which a cell that is one of these words or numbers is missing."""
    if not words:
        return table
    listed = [word.strip().lower() for word in words.split(",")]
    numbers = [float(word) for word in listed if re.match(PLAIN, word)]

    def cleared(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            values = column.cast(pa.float64(), safe=False)
            return pc.if_else(pc.is_in(values, pa.array(numbers, pa.float64())), None, column)
        if getattr(column.type, "value_type", column.type) not in (pa.string(), pa.large_string()):
            return column
        with suppress(pa.ArrowException):  # a list of text is no text
            text = column.cast(pa.large_string())
            spelled = pc.if_else(pc.match_substring_regex(text, PLAIN), text, None)
            is_number = pc.is_in(spelled.cast(pa.float64()), pa.array(numbers, pa.float64()))
            is_word = pc.is_in(pc.utf8_lower(text), pa.array(listed, text.type))
            return pc.if_else(pc.or_(is_word, is_number), None, column)
        return column

    return pa.table(list(map(cleared, table.columns)), table.column_names)
