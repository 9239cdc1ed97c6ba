"""The local clock of times that have a zone. Values are days since 1970."""

import re
import warnings
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.columns import cells, dates
from raykern.files.table import Table

_OFFSET = r":\d\d\S*?\s*(?i:[ap]\.?m\.?)?\s*(?i:Z|UTC|GMT|[+-]\d\d)[\d:+-]*$"
_SIGNED = re.compile(r":\d\d.*([+-])(\d\d):?(\d\d)?$")
MOST_CHECKED = 200


def zone_of(table: Table, name: str, days: np.ndarray) -> str:
    """The column's own. Text has only offsets, so its zone is any that has them all."""
    column = cells.decoded(table.column(name))
    if not cells.is_text(column):
        zone = getattr(column.type, "tz", None)
        return "" if zone in (None, "UTC") else zone
    known = np.argsort(days)[: np.count_nonzero(~np.isnan(days))]
    some = known[:: len(known) // MOST_CHECKED + 1]
    matches = [_SIGNED.search(cell.strip()) for cell in column.take(some).to_pylist()]
    if not all(matches):
        return ""
    written = [f"{m[1]}{m[2]}:{m[3] or '00'}" for m in matches if m]
    if len(set(written)) == 1:
        return "" if written[0][1:] == "00:00" else written[0]
    offsets = [int(f"{o[0]}1") * timedelta(hours=int(o[1:3]), minutes=int(o[4:])) for o in written]
    for zone in sorted(available_timezones(), key=lambda key: (len(key), key)):
        clocks = (datetime.fromtimestamp(86_400 * day, ZoneInfo(zone)) for day in days[some])
        if all(clock.utcoffset() == offset for clock, offset in zip(clocks, offsets)):
            return zone
    return ""


def local(days: np.ndarray, zone: str) -> np.ndarray:
    """What the zone's clock shows at these moments."""
    return dates.from_stamps(pc.local_timestamp(_stamps(days).cast(pa.timestamp("us", zone))))


def lack_zone(table: Table, name: str) -> np.ndarray:
    """Which cells have a time, but no zone."""
    column = cells.decoded(table.column(name))
    if cells.is_text(column):
        is_zoned = pc.match_substring_regex(cells.missing_as_null(column), _OFFSET)
        return ~np.asarray(is_zoned.fill_null(True))
    return ~cells.missing_mask(column) & (getattr(column.type, "tz", None) is None)


def in_utc(table: Table, name: str, days: np.ndarray, zone: str) -> np.ndarray:
    """The moments of a column that was read as `days`. Cells without a zone are on this one's."""
    if not (is_naive := lack_zone(table, name)).any():
        return days
    warnings.warn(
        f"Column {name!r} has times without a zone. They are read in that of the fit, {zone}.",
        stacklevel=2,
    )
    moments = pc.assume_timezone(_stamps(days), zone, ambiguous="earliest", nonexistent="latest")
    return np.where(is_naive, dates.from_stamps(moments), days)


def _stamps(days: np.ndarray) -> pa.ChunkedArray:
    return pa.chunked_array([dates.as_stamps(days, "timestamp[us]")])
