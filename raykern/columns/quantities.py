"""A column of numbers, booleans or dates, as a model's coordinates."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from raykern.columns import cells, dates, zones
from raykern.files.table import Table

YEAR = 365.2425
PHASE = 1.0  # of a circle. Trees like to split at zero, which should not lie on its seam
N_QUANTILES = 16  # they keep 96% of a normal column's deviation


@dataclass(frozen=True)
class Quantity:
    """The value; for a date, its place in each cycle; and a flag if any value was missing.

    A number on a circle is its sine and cosine instead. A latitude is its sine: see `circles`.
    """

    name: str
    kind: str  # number, boolean or date; or ticks, a number that counts a time in its own unit
    fill: float  # what stands for a missing value: the median
    flagged: bool = False
    periods: tuple[float, ...] = ()  # in days
    date_order: str | None = None
    unit: str = ""  # which a cell may have beside its number
    quantiles: tuple[float, ...] = ()  # of the values, at the middles of equal shares
    zone: str = ""  # whose clock a date's cycles follow; by default UTC's
    circle: float = 0.0  # the period of a number that lies on one
    globe: str = ""  # "longitude" or "latitude"
    words: tuple[str, ...] = ()  # how a boolean's two values are written, the false one first

    @staticmethod
    def fitted(table: Table, name: str, kind: str, cycles: bool) -> "Quantity":
        values, order = _read(table, name, kind, None, None)
        unit = cells.unit_of(table.column(name)) if kind == "number" else ""
        known = values[~np.isnan(values)]
        periods = []
        if kind == "date" and cycles:
            periods = [1.0] if np.any(known % 1) else []
            periods += [period for period in (7.0, YEAR) if np.ptp(known) > 1.5 * period]
        fill = float(np.quantile(known, 0.5, method="lower"))
        flagged, shares = len(known) < len(values), (np.arange(N_QUANTILES) + 0.5) / N_QUANTILES
        quantiles = tuple(np.quantile(known, shares, method="lower").tolist())
        zone = zones.zone_of(table, name, values) if periods else ""
        fields = name, kind, fill, flagged, tuple(periods), order, unit, quantiles, zone
        return Quantity(*fields, words=_words(table, name, values) if kind == "boolean" else ())

    @property
    def width(self) -> int:
        return 1 + 2 * len(self.periods) + (7 in self.periods) + bool(self.circle) + self.flagged

    def values(self, table: Table, name: str) -> np.ndarray:
        """(n,), with NaN for a missing value."""
        values = _read(table, name, self.kind, self.date_order, self.unit)[0]
        if self.globe == "latitude" and (beyond := np.abs(values) > 90).any():
            problem = f"{values[beyond][0]:g} is no latitude. sphere names the longitude first."
            raise table.fault(name, int(beyond.argmax()), problem)
        return zones.in_utc(table, name, values, self.zone) if self.zone else values

    @property
    def is_angle(self) -> bool:
        return bool(self.circle or self.globe)

    def unfamiliar(self, table: Table, name: str) -> np.ndarray:
        return np.isnan(self.values(table, name)) & (not self.flagged)

    def coordinates(self, table: Table, name: str, ids: np.ndarray | None) -> np.ndarray:
        return self.coordinates_at(self.values(table, name))

    def marked(self, table: Table, name: str) -> np.ndarray:
        """The coordinates, with NaN for an unfamiliar cell."""
        coordinates = self.coordinates_at(values := self.values(table, name))
        coordinates[np.isnan(values) & (not self.flagged)] = np.nan
        return coordinates

    @property
    def stand_in(self) -> np.ndarray:
        """The coordinates of an unfamiliar cell."""
        return self.coordinates_at(np.array([np.nan]))[0]

    @property
    def examples(self) -> np.ndarray:
        """Coordinates that such a cell might truly have."""
        return self.coordinates_at(np.array(self.quantiles))

    def coordinates_at(self, values: np.ndarray) -> np.ndarray:
        missing = np.isnan(values)
        parts = [clock := np.where(missing, self.fill, values)]
        if self.circle:
            angle = 2 * np.pi / self.circle * (clock % self.circle) + PHASE
            parts = [np.sin(angle), np.cos(angle)]
        elif self.globe:
            parts = [np.sin(np.radians(clock))]
        elif self.zone:
            clock = zones.local(clock, self.zone)
        for period in self.periods:
            angle = 2 * np.pi / period * (clock % period)
            parts += [np.sin(angle), np.cos(angle)]
        if 7 in self.periods:
            parts.append((clock - 2) % 7 < 2)  # the weekend: 3 January 1970 was a Saturday
        return np.column_stack([*parts, missing] if self.flagged else parts)


def _words(table: Table, name: str, truths: np.ndarray) -> tuple[str, ...]:
    rows = [np.flatnonzero(truths == value)[:1] for value in (0, 1)]
    written = cells.text(table, name).take(np.concatenate(rows)).to_pylist()
    return tuple(written) if len(written) == 2 else ()


def _read(
    table: Table, name: str, kind: str, order: str | None, unit: str | None
) -> tuple[np.ndarray, str | None]:
    if kind == "date":
        return dates.days(table, name, order)
    if kind == "ticks" and pa.types.is_temporal(table.column(name).type):
        return np.asarray(table.column(name), float), None
    if kind == "boolean":
        return cells.truths(table, name), None
    return cells.numbers(table, name, unit), None
