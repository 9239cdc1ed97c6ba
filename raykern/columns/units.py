"""Numbers that are written with their unit, as "77.5 m2" and "CHF 450" are."""

import re
from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from raykern.files.numerals import plain_numerals
from raykern.files.table import Table

_NUMBER = r"[+\-−]?(?:\d[\d.,'’ \u00a0\u202f]*\d|\d|[.,]\d+)"
_AFTER = re.compile(rf"({_NUMBER})(\s*)((?:[^\W\d_]|[°µ‰\"'/])[\w°/·^. ]{{0,15}})")
_BEFORE = re.compile(rf"([A-Z]{{3}} |[A-Z]{{1,2}}\$|(?:Fr|Rs|kr)\.? )\s*{_NUMBER}")
_NO_UNITS = {"st", "nd", "rd", "th", "am", "pm"}
MOST_LOOKED_AT = 500


def units_among(text: pa.ChunkedArray) -> list[str]:
    """The commonest first, if most cells are numbers with a unit. Missing values are null."""
    known = text.drop_null()
    some = known.take(list(range(0, len(known), len(known) // MOST_LOOKED_AT + 1))).to_pylist()
    counts = Counter(map(_unit, some))
    n_other = counts.pop(None, 0)
    if n_other > len(some) / 10 or counts.pop("", 0) > len(some) / 2:
        return []
    return [str(unit) for unit, _ in counts.most_common()]


def _unit(cell: str) -> str | None:
    if len(cell) > 40:
        return None
    if re.fullmatch(_NUMBER, cell):
        return ""
    if match := _BEFORE.fullmatch(cell):
        return match[1].strip()
    if not (match := _AFTER.fullmatch(cell)) or match[3].lower() in _NO_UNITS:
        return None
    number, space, unit = match.groups()
    is_code = not space and number.isdecimal() and (unit.isupper() or re.match(r"0\d", number))
    return None if is_code else unit.strip()


def spelling(unit: str) -> str:
    """What the ways of writing one unit share: m² and m2, or day and days."""
    unit = unit.replace("²", "2").replace("³", "3").rstrip(".")
    return unit.removesuffix("s").lower() if len(unit) > 3 or unit.lower() == "day" else unit


def without_unit(table: Table, name: str, text: pa.ChunkedArray, unit: str) -> pa.ChunkedArray:
    """Plain numerals, where a cell has that unit or none. Any other cell stays as it is."""
    stem = re.escape(spelling(unit)).replace("2", "[2²]").replace("3", "[3³]").replace("\\ ", " ")
    pattern = f"(?i:{stem}s?)" if len(unit) > 3 or unit.lower() == "day" else stem
    bare = pc.replace_substring_regex(text, rf"^{pattern}\.?\s*|[\s\pZ]*{pattern}\.?$", "")
    bare = pc.if_else(pc.match_substring_regex(bare, r"\d$"), bare, text)
    return plain_numerals(pa.table({name: bare}), table.source, ",", table.decimal)[name]
