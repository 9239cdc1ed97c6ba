"""Which columns of a table are used, and what each is taken to hold."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.columns import cells, dates, units
from raykern.files.numerals import PLAIN
from raykern.files.table import Table, listing

UNUSED = ("identifier", "empty", "ignored")
LEAST_ROWS_FOR_IDENTIFIER = 20  # in fewer, a real category may not repeat either
_KEY_NAME = re.compile(
    r"(?i:(.*[\s_.-])?(u?u?id|key)|id[\s_.-].*|row[\s_]?(names?|id|number)?|index|unnamed: \d+)"
    r"|.*[a-z]I[Dd]"
)


@dataclass(frozen=True)
class ColumnOptions:
    """What the user said of the columns. One that is named is never taken for an identifier."""

    features: Sequence[str] = ()
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    _: KW_ONLY
    unused: Sequence[str] = ()  # as `ignore`, but they keep their positions among the inputs
    needs_columns: bool = True  # whether it is an error if none is left
    date_order: str | None = None  # for Parquet pieces; a table in memory carries its own

    def columns(self, table: Table, aside: Sequence[str] = ()) -> list[str]:
        """The input columns. Those set `aside`, such as targets, are never among them."""
        table.find_all([*self.categorical, *self.unused])
        left_out = set(table.find_all([*aside, *self.ignore]))
        # In an .npz file the features are arrays, and the reader has chosen them already.
        listed = self.features if table.named or all(map(table.lookup, self.features)) else ()
        chosen = dict.fromkeys(map(table.find, listed)) or table.names
        if not (names := [name for name in chosen if name not in left_out]):
            raise ValueError(f"{table.source} has no column besides {listing(sorted(left_out))}.")
        return names

    def narrowed(self, table: Table, names: list[str]) -> "ColumnOptions":
        """The same options, for a table of these columns alone."""
        forced = [name for name in table.find_all(self.categorical) if name in names]
        return replace(self, features=names if self.features else (), ignore=(), categorical=forced)

    def kinds(self, table: Table, names: Sequence[str]) -> dict[str, str]:
        """For each name: number, boolean, date, category, or one of UNUSED, with a warning."""
        forced = set(map(table.lookup, self.categorical))
        named = set(map(table.lookup, self.features))
        given = dict.fromkeys(forced, "category")
        given |= dict.fromkeys(map(table.lookup, self.unused), "ignored")
        kinds = {name: given.get(name) or _kind(table, name) for name in names}
        keys = [n for n in names if n not in named | forced and _is_key(table, n, kinds[n])]
        if all(name in keys or kind in UNUSED for name, kind in kinds.items()):
            keys = [name for name in keys if kinds[name] != "number"]
        kinds |= dict.fromkeys(keys, "identifier")
        if self.needs_columns and all(kind in UNUSED for kind in kinds.values()):
            raise ValueError(
                f"{table.source} has no column to learn from: {listing(list(names))} hold "
                f"identifiers, or nothing{', or are ignored' * bool(self.unused)}."
            )
        if keys:
            _warn(f"Left out as identifiers, whose values hardly repeat: {listing(keys)}.")
        if empty := [name for name, kind in kinds.items() if kind == "empty"]:
            _warn(f"Left out as empty: {listing(empty)}.")
        return kinds


GUESS_COLUMNS = ColumnOptions()


def named_columns(option: str, given: Any, names: Sequence[str] | None) -> list[str]:
    """From a column's name, or its position among `names` if those are known, or from several."""
    if given is None:
        return []
    columns = []
    for column in given if np.iterable(given) and not isinstance(given, str) else [given]:
        is_position = isinstance(column, Integral) and not isinstance(column, bool)
        if isinstance(column, str):
            columns.append(column)
        elif not is_position or names is None:
            kinds = "names" if names is None else "names or positions"
            raise ValueError(f"{option} takes the {kinds} of columns; got {column!r}.")
        elif -len(names) <= column < len(names):
            columns.append(names[column])
        else:
            raise ValueError(f"{option} has the position {column}, in {len(names)} columns.")
    return columns


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _kind(table: Table, name: str) -> str:
    column = table.column(name)
    if cells.missing_mask(column).all():
        return "empty"
    if pa.types.is_dictionary(column.type):
        return "category"
    if pa.types.is_boolean(column.type):
        return "boolean"
    if dates.is_temporal(column.type):
        return "date"
    if cells.is_numeric(column.type):
        return "number"
    return _kind_of_text(table, name, cells.missing_as_null(cells.text(table, name)))


def _kind_of_text(table: Table, name: str, text: pa.ChunkedArray) -> str:
    """A few words among numbers or dates are a fault. Many make the column a category."""
    count = len(text) - text.null_count
    if not count:
        return "empty"
    is_word = pc.invert(pc.match_substring_regex(text, PLAIN))
    if pc.sum(is_word).as_py() == 0:
        if (row := pc.index(pc.match_substring_regex(text, r"^0\d{2,}$"), True).as_py()) >= 0:
            _warn(
                f"Column {name!r} is read as numbers, though {text[row].as_py()[:60]!r} looks like "
                "a code. If it is one, say so with categorical= or --categorical."
            )
        return "number"
    spellings = {word.lower() for word in text.drop_null().unique()[:40].to_pylist()}
    if spellings <= cells.TRUTHS.keys() or spellings in map(set, cells.TRUTH_PAIRS):
        return "boolean"
    if cells.unit_of(text):
        return "number"
    if 1 < len(mixed := units.units_among(text)) <= 4 and len(text.unique()) > 32:
        raise ValueError(
            f"{table.source}, column {name!r}, has numbers in several units: {listing(mixed)}. "
            "Convert them to one, or leave the column out, or mark it as categorical."
        )
    words = text.filter(is_word)
    if len(words) <= count / 2:
        row = pc.index(is_word, True).as_py()
        word = text[row].as_py()[:60]
        many = len(words) > count / 10 and len(words.unique()) > 3
        graded = len(words) > max(1, count / 20) and len(text.unique()) <= 12  # as 1, 2, 3+
        if not (many or graded):
            raise table.fault(
                name,
                row,
                f"{word!r} is not a number, as most of the column is. Mend the cell, or if these "
                f"are labels, say so with categorical= or --categorical. {cells.IF_MISSING}",
            )
        _warn(
            f"Column {name!r} mixes numbers with words, such as {word!r} at {table.where(row)}, "
            "so it is read as categories."
        )
        return "category"
    some = Counter(text.drop_null().take(np.arange(0, count, count // 200 + 1)).to_pylist())
    dated = sum(times for word, times in some.items() if dates.looks_like_date(word))
    return "date" if dated > some.total() / 2 else "category"


def _is_key(table: Table, name: str, kind: str) -> bool:
    """Text that hardly repeats, or whole numbers that never do, under a name such as `id`."""
    if len(table) < LEAST_ROWS_FOR_IDENTIFIER:
        return False
    if kind == "category":
        text = cells.text(table, name).drop_null()
        return len(text.unique()) > 0.9 * max(len(text), LEAST_ROWS_FOR_IDENTIFIER)
    if kind != "number" or not _KEY_NAME.fullmatch(name.strip()):
        return False
    whole = np.all(cells.numbers(table, name) % 1 == 0)
    return bool(whole and len(table.column(name).unique()) == len(table))
