"""Columns on a circle or a globe.

A place on the globe is a point of the unit sphere in space. The latitude gives its height, and the
longitude a point of a circle, which is then shrunk to the sphere's width at that height.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raykern.columns.quantities import Quantity

LEAST_WIDTH = 1e-12  # so that a pole keeps its longitude, along which the latitude has a slope


@dataclass(frozen=True)
class Circles:
    """Where the angles lie among a row's coordinates."""

    periods: dict[int, float]  # by the place of each circle's sine, which its cosine follows
    longitude: int | None
    latitude: int | None

    @staticmethod
    def of(columns: Sequence[object], starts: Sequence[int]) -> "Circles":
        placed = [(c, int(at)) for c, at in zip(columns, starts) if isinstance(c, Quantity)]
        globe = {column.globe: at for column, at in placed}
        periods = {at: column.circle for column, at in placed if column.circle}
        return Circles(periods, globe.get("longitude"), globe.get("latitude"))

    def onto_sphere(self, rows: np.ndarray) -> np.ndarray:
        """In place, whatever the circle's size was. Rows with an unknown angle stay as they are."""
        if self.longitude is not None and self.latitude is not None:
            pair, height = rows[:, self.longitude : self.longitude + 2], rows[:, self.latitude]
            width = np.maximum(np.sqrt((1 - height) * (1 + height)), LEAST_WIDTH)
            pair *= np.nan_to_num(width / np.hypot(*pair.T), nan=1)[:, None]
        return rows

    def turned(self, rows: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives (n, ..., d) by coordinate, with each angle's in its first one's place."""
        by, turned = slopes.T, slopes.copy().T
        for at, period in self.periods.items():
            sine, cosine = rows[:, at : at + 2].T
            turned[at] = 2 * np.pi / period * (cosine * by[at] - sine * by[at + 1])
            if at == self.longitude and (up := self.latitude) is not None:
                width, outward = np.hypot(sine, cosine), sine * by[at] + cosine * by[at + 1]
                turned[up] = np.radians(width * by[up] - rows[:, up] * outward / width)
        return turned.T


def note_globe(columns: Sequence[object]) -> None:
    """Where names and ranges suggest one that goes right round."""
    plain = [
        c for c in columns if isinstance(c, Quantity) and c.kind == "number" and not c.is_angle
    ]

    def named(pattern: str) -> list[Quantity]:
        return [c for c in plain if re.fullmatch(rf"(?i)(.*[\s_.])?{pattern}([\s_.].*)?", c.name)]

    wide = [c for c in named("(lon|lng|long|longitude)") if 240 < np.ptp(c.quantiles) <= 360]
    high = [c for c in named("(lat|latitude)") if np.abs(c.quantiles).max() <= 90]
    if wide and high:
        lon, lat = wide[0].name, high[0].name
        warnings.warn(
            f"Columns {lon!r} and {lat!r} look like places on the globe, but are read as a flat "
            f"map, whose edges do not meet. To join them give sphere={(lon, lat)}, or --sphere "
            f"{lon},{lat}.",
            stacklevel=6,
        )
