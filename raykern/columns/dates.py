"""Dates and times, however they are spelled, as days since 1970. A time with a zone is in UTC."""

import re
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.columns import cells
from raykern.files.table import DATE_ORDERS, OptionNeededError, Table

_TIME = re.compile(
    r"(?:^|T|,?\s+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?)?$",
    re.IGNORECASE,
)
# But 1.2.10 is a version.
_YEAR_LAST = re.compile(r"(?!\d\.\d+\.\d\d$)(\d\d?)([-/]|\. ?)(\d\d?)\2(\d{4}|\d\d)\.?")
_YEAR_FIRST = re.compile(r"\d{4}([-/.]\d\d?){2}|\d{4}[-/]\d\d|\d{4}年\d\d?月\d\d?日")
COMPACT = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?$"  # as 20230623
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|(?<=sep)t\b")
_WITH_NAMES = ("%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d", "%b %Y")
_EPOCH, MICROSECONDS = datetime(1970, 1, 1), 86_400e6
_TICKS = {"D": MICROSECONDS, "s": 1e6, "ms": 1e3, "us": 1}


def is_temporal(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_time(kind)


def looks_like_date(text: str) -> bool:
    return any(not np.isnan(_moment(text, order)) for order in DATE_ORDERS)


def are_compact(column: pa.ChunkedArray) -> bool:
    """Whether a column of numbers, or of their text, holds several dates such as 20230623 alone."""
    for some in column.drop_null().slice(0, 64), column:
        written = some.unique().cast(pa.string()).drop_null()
        written = written.filter(pc.not_equal(written, "nan"))
        if pc.all(pc.match_substring_regex(written, COMPACT)).as_py() is False:
            return False
    return len(written) > 1 and all(map(looks_like_date, written.to_pylist()))


def days(table: Table, name: str, usual: str | None = None) -> tuple[np.ndarray, str | None]:
    """The column, with NaN for a missing value, and the order of day and month if it showed one.

    `usual` is the order to take where the cells allow several.
    """
    column = cells.decoded(table.column(name))
    if is_temporal(column.type) and not pa.types.is_time(column.type):
        return from_stamps(column), None
    column = cells.missing_as_null(cells.text(table, name))
    for zone in None, "UTC":
        with suppress(pa.ArrowInvalid):
            column.slice(0, 64).cast(pa.timestamp("us", zone))  # a cast that fails is slow
            return from_stamps(column.cast(pa.timestamp("us", zone))), None
    spellings, slots = cells.distinct(column)
    order = table.date_order or _order(table, name, spellings, usual)
    moments = np.array([np.nan if s is None else _moment(s, order) for s in spellings])[slots]
    wrong = np.isnan(moments) & np.asarray(column.is_valid())
    if wrong.any():
        row, how = int(wrong.argmax()), f" in the order {order}" if order else ""
        hint = ""
        if re.fullmatch(r"\d{5}(\.\d+)?", cell := column[row].as_py()[:60]):
            hint = " If it is a spreadsheet's count of days, format the column as dates there."
        raise table.fault(name, row, f"{cell!r} is not a date{how}.{hint}")
    return moments / MICROSECONDS, order


def from_stamps(column: pa.ChunkedArray) -> np.ndarray:
    stamps = column.cast(pa.timestamp("us", getattr(column.type, "tz", None)), safe=False)
    return pc.cast(stamps.cast(pa.int64()), pa.float64(), safe=False).to_numpy() / MICROSECONDS


def type_for(values: np.ndarray) -> str:
    """Arrow's name for the simplest type that holds these days."""
    known = values[~np.isnan(values)]
    if not np.any(known % 1):
        return "date32"
    ticks = np.round(known * MICROSECONDS)  # good to one of them, in this century
    unit = next((u for u in ("s", "ms") if np.all((ticks + 1) % _TICKS[u] <= 2)), "us")
    kind = "timestamp" if np.any(known // 1) else "time64" if unit == "us" else "time32"
    return f"{kind}[{unit}]"


def as_stamps(values: np.ndarray, kind: str) -> pa.Array:
    """The inverse of `days`, to the type's resolution."""
    unit = kind.partition("[")[2][:-1] or "D"
    count = values * (MICROSECONDS / _TICKS[unit])
    stamps = pa.array(np.round(count).astype(f"datetime64[{unit}]"), from_pandas=True)
    return stamps.cast(pa.type_for_alias(kind))


def _order(table: Table, name: str, spellings: list, usual: str | None) -> str | None:
    """The order under which most cells are dates. Points part the day from the month after it."""
    dates = {_TIME.sub("", text) for text in spellings if text is not None}
    doubtful = sorted(text for text in dates if _YEAR_LAST.fullmatch(text))
    if not doubtful:
        return None
    read = {order: np.array([_day(text, order) for text in doubtful]) for order in DATE_ORDERS}
    valid = {order: np.isfinite(values).sum() for order, values in read.items()}
    fitting = [order for order in DATE_ORDERS if valid[order] == max(valid.values())]
    if usual in fitting:
        return usual
    if "dmy" in fitting and ("." in doubtful[0] or "mdy" not in fitting):
        return "dmy"
    if "dmy" in fitting and not np.array_equal(read["dmy"], read["mdy"], equal_nan=True):
        example = doubtful[int(np.argmax(read["dmy"] != read["mdy"]))]
        raise OptionNeededError(
            f"{table.source}, column {name!r}: {example!r} may have the day or the month first. "
            "Write dates as 2024-01-31.",
            "Or say which with --date-order dmy or --date-order mdy.",
        )
    return None if "dmy" in fitting else fitting[0]


def _moment(text: str, order: str | None) -> float:
    """Microseconds since 1970, or NaN. A time alone is on the first day."""
    clock = _TIME.search(text)
    if clock is None:
        return _day(text, order) * MICROSECONDS
    hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups("0")
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if clock[4] else int(hour)
    ahead = (60 * int(zone_hours) + int(zone_minutes)) * (-1 if sign == "-" else 1)
    seconds = 60 * (60 * hours + int(minute) - ahead) + float(second.replace(",", "."))
    day = _day(text[: clock.start()], order) if clock.start() else 0
    sound = int(hour) <= 24 and int(minute) < 60
    return day * MICROSECONDS + np.round(seconds * 1e6) if sound else np.nan


@lru_cache(maxsize=1 << 16)
def _day(text: str, order: str | None) -> float:
    if match := _YEAR_LAST.fullmatch(text):
        year = "%Y" if len(match[4]) == 4 else "%y"
        forms = [" ".join(year if part == "y" else f"%{part}" for part in order or "dmy")]
    elif match := re.fullmatch(COMPACT, text):
        text, forms = " ".join(match.groups()), ["%Y %m %d"]
    elif _YEAR_FIRST.fullmatch(text):
        forms = ["%Y %m %d", "%Y %m"]
    elif re.search(r"[A-Za-z]{3}", text) and len(text) < 40:
        forms = [*_WITH_NAMES, *(form.replace("%b", "%B") for form in _WITH_NAMES)]
    else:
        return np.nan
    words = " ".join(re.findall(r"\d+|[a-z]+", _DECORATION.sub("", text.lower())))
    for form in forms:
        with suppress(ValueError):
            return (datetime.strptime(words, form) - _EPOCH).days
    return np.nan
