"""Which columns of a table are used, and what each is taken to hold."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.columns import cells, dates, units
from raykern.files.json_value import Json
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
    sphere: Sequence[str] = ()  # the longitude and the latitude
    periodic: Sequence[tuple[str, float]] = ()  # columns, with their periods

    def __post_init__(self) -> None:
        if len(self.sphere) not in (0, 2):
            raise ValueError(
                f"sphere takes two columns, longitude and latitude; got {list(self.sphere)}."
            )
        for name, period in self.periodic:
            if isinstance(period, bool) or not (isinstance(period, Real) and 0 < period < np.inf):
                raise ValueError(
                    f"The period of {name!r} must be a positive number; got {period!r}."
                )

    @property
    def angled(self) -> list[str]:
        return [*self.sphere, *dict(self.periodic)]

    def angles(self, table: Table, kinds: dict[str, str]) -> dict[str, Json]:
        """What makes a `Quantity` of each column that lies on a circle or on the globe."""
        roles: list[Json] = [{"circle": 360.0, "globe": "longitude"}, {"globe": "latitude"}]
        circles = [(name, {"circle": float(period)}) for name, period in self.periodic]
        angles: dict[str, Json] = {}
        for name, fields in [*zip(self.sphere, roles), *circles]:
            if (name := table.find(name)) in angles:
                raise ValueError(f"Column {name!r} is named twice in sphere and periodic.")
            if (kind := kinds.get(name, "ignored")) != "number":
                raise ValueError(
                    f"sphere and periodic are for input columns of numbers, but {name!r} is "
                    f"{kind if kind in ('empty', 'ignored') else f'a {kind}'}."
                )
            angles[name] = fields
        return angles

    def columns(self, table: Table, aside: Sequence[str] = ()) -> list[str]:
        """The input columns. Those set `aside`, such as targets, are never among them."""
        table.find_all([*self.categorical, *self.unused, *self.angled])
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
        named = set(map(table.lookup, [*self.features, *self.angled]))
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
        return _kind_of_numbers(name, column)
    return _kind_of_text(table, name, cells.missing_as_null(cells.text(table, name)))


def _kind_of_numbers(name: str, column: pa.ChunkedArray) -> str:
    """They may be dates, or codes: whole numbers that are written with a zero before them, or that
    repeat and are too long for a float. Times in nanoseconds are as long, but end in zeros."""
    if not pa.types.is_duration(column.type) and dates.are_compact(column):
        _warn(f"Column {name!r} is read as dates, written as 20230623 is.")
        return "date"
    if not (cells.is_text(column) or pa.types.is_integer(column.type)):
        return "number"
    if not cells.is_text(column) and max(map(abs, pc.min_max(column).as_py().values())) < 2**53:
        return "number"
    written = column.drop_null().unique().cast(pa.string())
    pattern = r"^0\d{2,}$" + r"|^\d{14,}([1-9]\d\d|\d[1-9]\d|\d\d[1-9])$" * (
        len(written) <= 0.9 * len(column)
    )
    codes = written.filter(pc.match_substring_regex(written, pattern))
    if not (len(codes) and pc.all(pc.ascii_is_decimal(written)).as_py()):
        return "number"
    _warn(
        f"Column {name!r} is read as categories, since {codes[0].as_py()[:60]!r} looks like a code."
    )
    return "category"


def _kind_of_text(table: Table, name: str, text: pa.ChunkedArray) -> str:
    """A few words among numbers or dates are a fault. Many make the column a category."""
    count = len(text) - text.null_count
    if not count:
        return "empty"
    is_word = pc.invert(pc.match_substring_regex(text, PLAIN))
    if pc.sum(is_word).as_py() == 0:
        return _kind_of_numbers(name, text)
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
