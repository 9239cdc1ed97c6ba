"""How a prediction changes with one column, while the others keep a typical value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raykern.columns.categories import Category
from raykern.columns.quantities import Quantity
from raykern.columns.schema import Schema
from raykern.models.model import Answers, Outputs, plain_leaves
from raykern.models.predictor import Predictor
from raykern.multiscale.model import open_parts

N_POINTS, MOST_LEVELS = 60, 10
REACH = 3  # standard deviations to either side, for a column without a range
TAIL, FINE_POINTS, MOST_CLUSTERS = 0.005, 1000, 64


def typical_schema(model: Predictor) -> Schema:
    """The inputs' own, or for an array, one in which a missing value is its column's mean."""
    if (inputs := model.inputs).schema is not None:
        return inputs.schema
    means = np.zeros(inputs.count) if inputs.embedding else _by_coordinate(model, "shift")
    names = inputs.names or map(str, range(inputs.count))
    columns = (Quantity(name, "number", float(f"{m:.6g}")) for name, m in zip(names, means))
    return Schema(tuple(columns), inputs.names is not None)


def _by_coordinate(model: Predictor, name: str) -> np.ndarray:
    values = np.zeros(len(model.inputs.owners))
    for leaf in reversed(plain_leaves(model.model)):
        values[leaf.of(np.arange(len(values)))] = getattr(leaf.fit.plan.scaling, name)
    return values


@dataclass(frozen=True)
class Effect:
    column: Quantity | Category
    values: list[str] | np.ndarray  # levels, numbers or days
    answers: Answers


def effects_of(model: Predictor, columns: Sequence[int], outputs: Outputs) -> list[Effect]:
    """Of columns that are used, each with the others as in a typical row."""
    schema, held = typical_schema(model), _held_rows(model)
    typical = _typical_row(model, schema, held)
    return [_effect(model, j, typical, held, outputs) for j in columns]


def _effect(
    model: Predictor, j: int, typical: np.ndarray, held: np.ndarray | None, outputs: Outputs
) -> Effect:
    schema = typical_schema(model)
    column, at = schema.columns[j], model.inputs.coordinates_of([j])
    values: list[str] | np.ndarray
    if isinstance(column, Category):
        values = [level or "(missing)" for level in column.levels[:MOST_LEVELS]]
        varied = column.points[: len(values)]
    else:
        assert isinstance(column, Quantity)
        is_flag = column.kind == "boolean"
        if column.is_angle:
            grid = np.linspace(column.quantiles[0], column.quantiles[-1], N_POINTS)
        else:
            grid = np.array([0.0, 1.0]) if is_flag else _grid(model, typical, held, at[0])
        if column.quantiles and not np.any(np.mod(column.quantiles, 1)) and np.ptp(grid) >= 1:
            grid = np.unique(grid.round())  # there is nothing between two counts
        values = list(column.words or ("false", "true")) if is_flag else grid
        varied = column.coordinates_at(grid)
    rows = np.tile(typical, (len(varied), 1))
    rows[:, at] = varied
    return Effect(column, values, model.answers(schema.circles.onto_sphere(rows), outputs))


def _typical_row(model: Predictor, schema: Schema, held: np.ndarray | None) -> np.ndarray:
    """Medians, and the levels of the training row that is nearest to those and the commonest
    levels. The commonest themselves may never occur together, as a town and another's country."""
    row = np.concatenate(
        [
            column.points[0]
            if isinstance(column, Category)
            else column.coordinates_at(np.array([column.fill]))[0]
            for column in schema.used
        ]
    )
    categories = {
        j: column for j, column in enumerate(schema.columns) if isinstance(column, Category)
    }
    if len(categories) < 2 or held is None:
        return row
    nearest = held[np.linalg.norm(held - _unmixed(model, row[None]), axis=1).argmin()]
    for j, column in categories.items():
        at, rows = model.inputs.coordinates_of([j]), np.tile(row, (len(column.levels), 1))
        rows[:, at] = column.points[:-1]
        row = rows[np.linalg.norm((_unmixed(model, rows) - nearest)[:, at], axis=1).argmin()]
    return row


def _held_rows(model: Predictor) -> np.ndarray | None:
    """Some training rows, as `_unmixed` gives them. A model keeps its rows only as points."""
    leaf = model.model.leaves()[0]
    if leaf.coordinates is not None or (first := leaf.fit.hosted) is None:
        return None
    parts = first.model.parts
    some = open_parts(parts[:: len(parts) // MOST_CLUSTERS + 1])
    held = first.plan.scaling.unmixed(np.vstack([part.points + part.origin for part in some]))
    return held if held.shape[1] == len(model.inputs.owners) else None


def _unmixed(model: Predictor, rows: np.ndarray) -> np.ndarray:
    """The rows' points, with one coordinate for each of theirs, which rises with it."""
    scaling = model.fits[0].plan.scaling
    return scaling.unmixed(scaling(rows))


def _grid(
    model: Predictor, typical: np.ndarray, held: np.ndarray | None, coordinate: int
) -> np.ndarray:
    """Over the column's range, without the tails in which there are hardly any rows."""
    middle, spread = (_by_coordinate(model, name)[coordinate] for name in ("shift", "spread"))
    low, high = middle - REACH * spread, middle + REACH * spread
    for ranges in reversed(model.ranges):
        if np.isfinite(ranges.low[coordinate]):
            low, high = ranges.low[coordinate], ranges.high[coordinate]
    rows = np.tile(typical, (FINE_POINTS, 1))
    rows[:, coordinate] = fine = np.linspace(low, high, len(rows))
    if held is not None:
        along = _unmixed(model, rows)[:, coordinate]
        if np.all(np.diff(along) > 0):
            low, high = np.interp(np.quantile(held[:, coordinate], [TAIL, 1 - TAIL]), along, fine)
    return np.linspace(low, high, N_POINTS)
