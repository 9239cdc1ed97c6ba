"""The coordinates of a few rows, cell by cell. Through Arrow, a column costs far more.

Only plain cells are read here. Any other, and so every fault, is left to the schema.
"""

import math
import sys
from datetime import datetime
from typing import Any

import numpy as np

from raykern.columns.categories import Category
from raykern.columns.cells import TRUTHS
from raykern.columns.dates import MICROSECONDS
from raykern.columns.quantities import Quantity
from raykern.columns.schema import Schema

MOST_ROWS = 16
EXACT = 2**53  # larger whole numbers may round another way in Arrow


def coordinates_of_few(schema: Schema, X: Any) -> np.ndarray | None:
    """What the schema would give, or None if X is not a small frame of plain cells."""
    pandas = sys.modules.get("pandas")
    if not (pandas and type(X) is pandas.DataFrame and schema.named and 0 < len(X) <= MOST_ROWS):
        return None
    places = {name: j for j, name in enumerate(X.columns.tolist()) if type(name) is str}
    used = schema.used
    if len(places) < X.shape[1] or any(column.name not in places for column in used):
        return None
    order = [places[column.name] for column in used]
    return coordinates_of_cells(schema, X.to_numpy(object).tolist(), order)


def coordinates_of_cells(schema: Schema, rows: list[list], order: list[int]) -> np.ndarray | None:
    """For rows of Python values. `order` has the place in them of each column that is used."""
    points, used = [], schema.used
    for cells in rows:
        point: list[float] = []
        for column, place in zip(used, order):
            if isinstance(column, Category):
                coordinates = _of_level(column, cells[place])
            else:
                coordinates = _of_quantity(column, cells[place])
            if coordinates is None:
                return None
            point += coordinates
        points.append(point)
    return schema.circles.onto_sphere(np.array(points))


def _is_missing(cell: object) -> bool:
    return cell is None or (type(cell) is float and math.isnan(cell))


def _of_level(column: Category, cell: object) -> list[float] | None:
    if type(cell) is str or type(cell) is int:
        code = column.code_as_written(str(cell))
    else:
        code = column.code_as_written(None) if _is_missing(cell) else None
    return None if code is None else column.points[code].tolist()


def _of_quantity(column: Quantity, cell: object) -> list[float] | None:
    if (value := _value(column, cell)) is None:
        return None
    if math.isnan(value) and not column.flagged:
        return None
    if column.globe == "latitude" and abs(value) > 90:
        return None
    if column.periods or column.is_angle:
        return column.coordinates_at(np.array([value]))[0].tolist()
    missing = math.isnan(value)
    return [column.fill if missing else value, float(missing)][: column.width]


def _value(column: Quantity, cell: Any) -> float | None:
    """As `Quantity.values`."""
    if _is_missing(cell):
        return math.nan
    if column.kind == "boolean" and type(cell) is str:
        return TRUTHS.get(cell.lower())
    if column.kind != "date":
        return float(cell) if type(cell) in (float, int, bool) and abs(cell) < EXACT else None
    stamp = getattr(cell, "asm8", None) if isinstance(cell, datetime) else None
    if stamp is None or (column.zone and cell.tzinfo is None):
        return None
    if (rounded := stamp.astype("M8[us]")) != stamp:  # as NaT is, too
        return None
    return float(rounded.astype(np.int64)) / MICROSECONDS
