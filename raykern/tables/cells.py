"""A column's cells as numbers or as labels."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.tables.numerals import PLAIN
from raykern.tables.table import Table

# Where numbers are expected, these mean "no value". Among words they are words.
GAPS = ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat", "-", "--", "?", ".", "\\n")


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column


def without_gaps(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(GAPS, text.type)), None, text)


def numbers(table: Table, name: str) -> np.ndarray:
    """The column as float64, with NaN for a missing cell. Anything else is an error."""
    column = decoded(table.column(name))
    try:
        values = column.cast(pa.float64(), safe=False)
    except pa.ArrowNotImplementedError:
        raise ValueError(
            f"{table.source}: column {name!r} holds {column.type}, not numbers."
        ) from None
    except pa.ArrowInvalid:
        column = without_gaps(column.cast(pa.string()))
        row = pc.index(pc.match_substring_regex(column, PLAIN), False).as_py()
        if row >= 0:
            raise table.fault(name, row, f"{column[row].as_py()[:60]!r} is not a number.") from None
        values = column.cast(pa.float64())
    array = values.to_numpy()
    if np.isinf(array).any():
        raise table.fault(name, int(np.isinf(array).argmax()), "the value is infinite.")
    return array


def complete_numbers(table: Table, name: str) -> np.ndarray:
    values = numbers(table, name)
    if np.isnan(values).any():
        raise table.fault(name, int(np.isnan(values).argmax()), "the value is missing.")
    return values


def matrix(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([complete_numbers(table, name) for name in names])


def mostly_numbers(column: pa.ChunkedArray) -> bool:
    """Whether a column is of numbers, a few stray words aside."""
    column = decoded(column)
    if not is_text(column):
        kind = column.type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    share = pc.mean(pc.match_substring_regex(without_gaps(column), PLAIN)).as_py()
    return share is not None and share > 2 / 3


def typed_labels(table: Table, name: str) -> np.ndarray:
    """The column's values in its own type."""
    column = decoded(table.column(name))
    row = pc.index(column.is_null(nan_is_null=True), True).as_py()
    if row >= 0:
        raise table.fault(name, row, "the value is missing.")
    return column.to_numpy().astype(str) if is_text(column) else column.to_numpy()


def labels(table: Table, name: str) -> np.ndarray:
    """The column as whole numbers if it is nothing else, or as text."""
    text = pa.array(typed_labels(table, name)).cast(pa.string())
    if pc.all(pc.match_substring_regex(text, r"^-?(0|[1-9]\d{0,14})(\.0*)?$")).as_py():
        return np.asarray(text.cast(pa.float64())).astype(np.int64)
    return np.asarray(text).astype(str)
