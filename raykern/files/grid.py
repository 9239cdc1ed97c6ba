"""From a grid of text cells to a table, without what is only padding."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from raykern.files import limits
from raykern.files.numerals import PLAIN
from raykern.files.table import listing

PADDING = " \t\n\u00a0\u200b\u202f\u3000\ufeff"


def is_blank(cells: Sequence[str]) -> bool:
    return not any(cell.strip(PADDING) for cell in cells)


def blank_notes(source: str, unit: str, numbers: list[int]) -> tuple[str, ...]:
    """Of the blank lines or rows in a table. Results for the later ones move up by as many."""
    places = f"{unit}{'s' * (len(numbers) > 1)} {listing(numbers, shown=str)}"
    return (f"{source}: skipped as blank, and given no result: {places}.",) * bool(numbers)


def tidy(columns: list[pa.ChunkedArray], names: list[str] | None, source: str) -> pa.Table:
    """Trim cells, make empty ones null, and drop blank rows and blank unnamed columns."""
    kept: dict[str, pa.ChunkedArray] = {}
    for position, column in enumerate(columns):
        column = pc.utf8_trim(column, PADDING)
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
        return table
    return table.filter(reduce(pc.or_, (column.is_valid() for column in kept.values())))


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
