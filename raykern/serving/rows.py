"""A request's cells as the model's coordinates, and what its sender should know about them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from raykern.columns import cells, few_rows, zones
from raykern.columns.checks import require_finite
from raykern.data.inputs import Inputs
from raykern.files.frames import column_of, table_of_rows
from raykern.files.table import Table, listing
from raykern.models.predictor import Predictor

SOURCE = "The request"
MOST_WARNINGS, MOST_ROWS_NAMED = 20, 10


@dataclass(frozen=True)
class RequestRows:
    coordinates: np.ndarray
    warnings: list[str] = field(default_factory=list)


def used_places(inputs: Inputs) -> list[int] | range:
    """The positions of the columns that the model did not leave out."""
    if inputs.schema is None:
        return range(inputs.count)
    return [j for j, column in enumerate(inputs.schema.columns) if column.width]


def require_width(inputs: Inputs, count: int, subject: str) -> None:
    if count not in (inputs.count, used := len(used_places(inputs))):
        either = f", or {used} without those that it left out" * (used < inputs.count)
        raise ValueError(f"{subject} has {count} values; the model takes {inputs.count}{either}.")


def from_lists(model: Predictor, rows: list[list]) -> RequestRows:
    """Each row has a cell for each column that is used."""
    schema = model.inputs.schema
    assert schema is not None
    if len(rows) <= few_rows.MOST_ROWS and not any(None in row for row in rows):
        coordinates = few_rows.coordinates_of_cells(schema, rows, list(range(len(rows[0]))))
        if coordinates is not None:
            return _checked(model, coordinates, [])
    names = [column.name for column in schema.used]
    return from_table(model, Table(table_of_rows(rows, names), SOURCE, named=False))


def from_matrix(model: Predictor, matrix: np.ndarray) -> RequestRows:
    """Of numbers. Where the model was fitted on a table, NaN is a missing value."""
    inputs = model.inputs
    require_width(inputs, matrix.shape[1], "A row")
    if inputs.schema is None or (inputs.is_plain and not np.isnan(matrix).any()):
        return _checked(model, matrix if inputs.is_plain else inputs.rows(matrix), [])
    return from_columns(model, list(matrix.T))


def from_columns(model: Predictor, columns: list[np.ndarray]) -> RequestRows:
    """By position."""
    table = pa.table(list(map(column_of, columns)), list(map(str, range(len(columns)))))
    return from_table(model, Table(table, SOURCE, named=False))


def from_table(model: Predictor, table: Table) -> RequestRows:
    """By name if both have names, and else by position, with or without the unused columns."""
    inputs, schema = model.inputs, model.marking.schema
    if schema is None:
        return _checked(model, inputs.rows(table, model.spare_columns), [])
    if not (table.named and schema.named):
        require_width(inputs, len(table.names), "A row")
        data = table.data
        data = data.select(used_places(inputs)) if data.num_columns == inputs.count else data
        table = Table(data.rename_columns([column.name for column in schema.used]), SOURCE)
        schema = replace(schema, named=True)
    coordinates, warnings = schema(table), []
    for column, name, rows in schema.unfamiliar(table):
        value = cells.text(table, name)[rows[0]].as_py() if column.kind == "category" else None
        problem = f"the level {value[:60]!r}" if value else "a missing value"
        warnings.append(
            f"{_place(rows, repr(column.name))}: {problem} was not seen in training, so a "
            "typical value stands in."
        )
    for column, name in schema.located(table):
        if (zone := getattr(column, "zone", "")) and (naive := zones.lack_zone(table, name)).any():
            place = _place(np.flatnonzero(naive), repr(column.name))
            warnings.append(f"{place}: a time without a zone is read in that of the fit, {zone}.")
    return _checked(model, coordinates, warnings)


def _checked(model: Predictor, rows: np.ndarray, warnings: list[str]) -> RequestRows:
    inputs, said, marked, rows = model.inputs, set[int](), rows, model.filled(rows)
    require_finite(rows, SOURCE, inputs.names if inputs.is_plain else None)
    for ranges in model.ranges:
        far = ranges.far(rows)
        for j in np.flatnonzero(far.any(axis=0))[:MOST_WARNINGS]:
            if (column := int(inputs.owners[j])) not in said:
                said.add(column)
                at = np.flatnonzero(far[:, j])
                values = rows[at[0], j], ranges.low[j], ranges.high[j]
                value, low, high = (inputs.shown(column, v) for v in values)
                warnings.append(
                    f"{_place(at, inputs.label(column))}: {value} is far outside the range in "
                    f"training, {low} to {high}."
                )
    return RequestRows(marked, warnings[:MOST_WARNINGS])


def _place(rows: np.ndarray, column: str) -> str:
    numbers = listing(rows.tolist(), MOST_ROWS_NAMED, str)
    return f"Row{'s' * (len(rows) > 1)} {numbers}, column {column}"
