"""Numbers as people spell them in a text file, rewritten as 1234.5."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.files.table import OptionNeededError

PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Where numbers are expected, these mean "no value". Among words they are words.
_WORDS = ("", "na", "n/a", "nan", "null", "none", "<na>", "nat", "-", "--", "?", ".", "\\n")
_SPREADSHEET_ERRORS = """
#n/a #div/0! #value! #ref! #name? #num! #null! #spill! #calc! #error! #nv #wert! #bezug! #zahl!
#valeur! #nombre! #nom? #n/d #¡div/0! #¡valor! #¡ref! #¿nombre? #¡num! #valore! #rif! #nome? #valor!
#n/b #deel/0! #waarde! #verw! #naam? #getal! #н/д #дел/0! #знач! #ссылка! #имя? #число!
"""
MISSING_WORDS = (*_WORDS, *_SPREADSHEET_ERRORS.split())
_SPACES = " \u00a0\u202f\u2009"
_GROUPING = f"{_SPACES}'’"
_CURRENCY = "[$€£¥₹]"


def _pattern(decimal: str) -> str:
    separator = f"[{',' if decimal == '.' else '.'}{_GROUPING}]"
    grouped = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+|[1-9]\d?(,\d\d)+{separator}\d{{3}}"
    return rf"^[+-]?(({grouped}|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


def _undressed(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without currency signs, and with a plain minus for accountants' forms. 5% is 5e-2."""
    for pattern, replacement in (
        (f"[{_SPACES}]*{_CURRENCY}[{_SPACES}]*", ""),
        ("^[−–]", "-"),
        (r"^\((.*)\)$|^(.*\d)-$", r"-\1\2"),
        (f"[{_SPACES}]*%$", "e-2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _count(mask: pa.ChunkedArray) -> int:
    return pc.sum(mask).as_py() or 0


def _is_plain(cells: pa.ChunkedArray) -> bool:
    try:
        cells.slice(0, 64).cast(pa.float64())  # a cast that fails is slow
        cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True


class _Column:
    """Which of a column's cells are numbers, under each decimal mark."""

    def __init__(self, cells: pa.ChunkedArray):
        self.cells, self.bare = cells, _undressed(cells)
        self.fits = {mark: pc.match_substring_regex(self.bare, _pattern(mark)) for mark in ".,"}
        counts = {mark: _count(fits) for mark, fits in self.fits.items()}
        is_missing = pc.is_in(pc.utf8_lower(cells), pa.array([*MISSING_WORDS, None]))
        filled = len(cells) - _count(is_missing)
        self.numeric = max(counts.values()) >= max(filled / 2, 1)
        # None if both marks fit the same cells, as in 1,234.
        self.mark = None if counts["."] == counts[","] else max(".,", key=counts.__getitem__)

    def first_with(self, character: str) -> str | None:
        has_character = pc.match_substring(self.bare, character)
        examples = self.cells.filter(pc.and_(self.fits["."], has_character))
        return examples[0].as_py() if len(examples) else None

    def rewritten(self, mark: str) -> pa.ChunkedArray:
        other = "," if mark == "." else "."
        digits = pc.replace_substring_regex(self.bare, f"[{other}{_GROUPING}]", "")
        return pc.if_else(self.fits[mark], pc.replace_substring(digits, ",", "."), self.cells)


def plain_numerals(table: pa.Table, source: str, delimiter: str, decimal: str | None) -> pa.Table:
    """Rewrite the numbers in columns of text. Other cells stay as they are."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ','; got {decimal!r}.")
    cells = dict(zip(table.column_names, table.columns))
    if decimal != "," and (decimal or delimiter != ";") and all(map(_is_plain, cells.values())):
        return table
    columns = {name: _Column(column) for name, column in cells.items() if _may_matter(column)}
    columns = {name: column for name, column in columns.items() if column.numeric}
    marks = {column.mark for column in columns.values()} - {None}
    shared = marks.pop() if len(marks) == 1 else None
    for name, column in columns.items():
        mark = decimal or column.mark or shared
        if mark is None:
            doubtful = column.first_with(",") or (delimiter == ";" and column.first_with("."))
            if doubtful:
                raise OptionNeededError(
                    f"{source}, column {name!r}: {doubtful!r} may have a decimal mark or a "
                    "thousands separator.",
                    "Say which with --decimal . or --decimal ,",
                )
        cells[name] = column.rewritten(mark or ".")
    return pa.table(cells)


def _may_matter(cells: pa.ChunkedArray) -> bool:
    """Whole numbers need no rewriting, and say nothing of the decimal mark. Nor do words."""
    if len(cells) - cells.null_count > 4096:
        some = cells.drop_null().take(np.arange(0, len(cells) - cells.null_count, 64))
        words = pc.match_substring_regex(some, r"[a-df-zA-DF-Z:/]")
        is_missing = pc.is_in(pc.utf8_lower(some), pa.array(MISSING_WORDS))
        if _count(pc.and_not(words, is_missing)) > len(some) * 0.9:
            return False
    return not pc.all(pc.ascii_is_decimal(cells)).as_py()
