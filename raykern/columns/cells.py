"""A column's cells as numbers, truth values, text or labels."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.columns import units
from raykern.files.frames import is_missing
from raykern.files.numerals import MISSING_WORDS, PLAIN
from raykern.files.table import OptionNeededError, Table

IF_MISSING = "If it stands for a missing value, empty it, or say so with --na-values."
TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
# These are truth values only in a column that is known to hold such: F may be a grade, or a sex.
_PAIRS = """
true/false yes/no 1/0 y/n t/f on/off wahr/falsch ja/nein j/n vrai/faux oui/non verdadero/falso sí/no
si/no sì/no vero/falso verdadeiro/falso sim/não waar/onwaar ja/nee sant/falskt ja/nej sand/falsk
sann/usann ja/nei tosi/epätosi kyllä/ei prawda/fałsz tak/nie pravda/nepravda ano/ne igaz/hamis
igen/nem doğru/yanlış evet/hayır истина/ложь да/нет 是/否 はい/いいえ
"""
TRUTH_PAIRS = [tuple(pair.split("/")) for pair in _PAIRS.split()]
_SPELLINGS = {word: 1.0 - i for pair in TRUTH_PAIRS for i, word in enumerate(pair)}
_SPELLINGS |= {"": np.nan, "yanliş": 0.0, "hayir": 0.0}  # capitals lose Turkish's dotless i


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def is_numeric(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


def decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a plain type. Such values as pandas' intervals and periods become text."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if isinstance(kind, pa.BaseExtensionType):
        values = [None if is_missing(value) else str(value) for value in column.to_pandas()]
        return pa.chunked_array([values], pa.string())
    kind = pa.large_string() if pa.types.is_string_view(kind) else kind
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.dictionary(column.type.index_type, kind))
    return column if column.type == kind else column.cast(kind)


def missing_as_null(text: pa.ChunkedArray) -> pa.ChunkedArray:
    text = pc.utf8_trim_whitespace(text)
    return pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array(MISSING_WORDS, text.type)), None, text)


def missing_mask(column: pa.ChunkedArray, spelled: bool = False) -> np.ndarray:
    """Which cells are missing. With `spelled`, so are those that say so, as "NA" does."""
    column = decoded(column)
    if is_text(column):
        column = missing_as_null(column) if spelled else _trimmed(column)
    return np.asarray(column.is_null(nan_is_null=True))


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(column, ""), None, column)


def text(table: Table, name: str) -> pa.ChunkedArray:
    """The column as trimmed text, null where a cell is missing."""
    column = decoded(table.column(name))
    try:
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        return _trimmed(column.cast(pa.large_string()))
    except pa.ArrowException:
        raise OptionNeededError(
            f"{table.source}: column {name!r} holds {column.type}, not single values.",
            "Leave it out, as --ignore does.",
        ) from None


def distinct(column: pa.ChunkedArray) -> tuple[list, np.ndarray]:
    """The values in the order in which they come, None too, and each cell's position among them."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def labels_as_written(table: Table, name: str) -> tuple[list[str | None], np.ndarray]:
    """As `distinct`, with each value as Python writes it."""
    text(table, name)  # which refuses lists and the like
    values, slots = distinct(decoded(table.column(name)))
    return [None if value is None else str(value) for value in values], slots


def normalised(word: str) -> str:
    """One form for text that only looks different: composed accents, and single plain spaces."""
    return " ".join(unicodedata.normalize("NFKC", word).split())


def loose(word: str | None) -> str:
    """What the spellings of one label share: "Yes", "true" and 1.0 are all "1"."""
    word = normalised(word or "").casefold()
    if word in TRUTHS:
        return f"{TRUTHS[word]:.0f}"
    return "" if word in MISSING_WORDS else re.sub(r"^(-?)0*(\d+)(\.0*)?$", r"\1\2", word)


def truths(table: Table, name: str) -> np.ndarray:
    """The column as 1 and 0, with NaN for a missing value. Any other word is an error."""
    if is_numeric(table.column(name).type):
        return numbers(table, name)
    words, slots = distinct(text(table, name))
    values = [_SPELLINGS.get(loose(word)) for word in words]
    if None in values:
        row = int(np.argmax(slots == values.index(None)))
        word = words[slots[row]][:60]
        raise table.fault(name, row, f"{word!r} is not a boolean. Write true or false.")
    return np.array(values)[slots]


def unit_of(column: pa.ChunkedArray) -> str:
    """The one unit in which a column's numbers are written, if there is one."""
    if not is_text(column := decoded(column)):
        return ""
    written = units.units_among(missing_as_null(column))
    return written[0] if len(set(map(units.spelling, written))) == 1 else ""


def numbers(table: Table, name: str, unit: str | None = None) -> np.ndarray:
    """The column as float64, with NaN for a missing value. Anything else is an error.

    Cells may have `unit` beside their number. By default, that is whichever one they share.
    """
    column = decoded(table.column(name))
    if pa.types.is_duration(column.type):
        return column.to_numpy() / np.timedelta64(1, "s")
    try:
        values = column.cast(pa.float64(), safe=False)
    except pa.ArrowNotImplementedError:
        raise ValueError(
            f"{table.source}: column {name!r} holds {column.type}, not numbers."
        ) from None
    except pa.ArrowInvalid:
        column = missing_as_null(column.cast(pa.string()))
        if unit is None and (unit := unit_of(column)):
            warnings.warn(f"Column {name!r} is read as numbers, in {unit!r}.", stacklevel=2)
        column = units.without_unit(table, name, column, unit) if unit else column
        row = pc.index(pc.match_substring_regex(column, PLAIN), False).as_py()
        if row >= 0:
            problem = f"{column[row].as_py()[:60]!r} is not a number{f' in {unit!r}' * bool(unit)}."
            raise OptionNeededError(str(table.fault(name, row, problem)), IF_MISSING) from None
        values = column.cast(pa.float64())
    array = values.to_numpy()
    if np.isinf(array).any():
        raise table.fault(name, int(np.isinf(array).argmax()), "the value is infinite.")
    return array


def complete_numbers(table: Table, name: str) -> np.ndarray:
    values = numbers(table, name)
    if np.isnan(values).any():
        raise table.fault(name, int(np.isnan(values).argmax()), "the value is missing (NaN).")
    return values


def matrix(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.column_stack([complete_numbers(table, name) for name in names])


def mostly_numbers(column: pa.ChunkedArray) -> bool:
    """Whether a column is of numbers, a few stray words aside."""
    column = decoded(column)
    if not is_text(column):
        return is_numeric(column.type)
    return (_share_of_numbers(column) or 0) > 2 / 3 or bool(unit_of(column))


def _share_of_numbers(words: pa.ChunkedArray) -> float | None:
    return pc.mean(pc.match_substring_regex(missing_as_null(words), PLAIN)).as_py()


def only_words(column: pa.ChunkedArray) -> bool:
    """Whether a column is of text, with some words and not one number."""
    column = decoded(column)
    return is_text(column) and _share_of_numbers(column) == 0 and not unit_of(column)


def typed_labels(table: Table, name: str) -> np.ndarray:
    """The column's values in its own type."""
    column = decoded(table.column(name))
    if (missing := missing_mask(column)).any():
        raise table.fault(name, int(missing.argmax()), "the value is missing.")
    return column.to_numpy().astype(str) if is_text(column) else column.to_numpy()


def labels(table: Table, name: str) -> np.ndarray:
    """The column as whole numbers if it is nothing else, or as text."""
    words = pa.array(typed_labels(table, name)).cast(pa.string())
    if pc.all(pc.match_substring_regex(words, r"^-?(0|[1-9]\d{0,14})(\.0*)?$")).as_py():
        return np.asarray(words.cast(pa.float64())).astype(np.int64)
    return np.asarray(words).astype(str)
