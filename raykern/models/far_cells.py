"""Cells that are far outside their columns' ranges in training."""

import warnings
from collections.abc import Callable

import numpy as np

from raykern.data.inputs import Inputs
from raykern.files.table import listing
from raykern.kernels.ranges import Ranges
from raykern.models.model import Model, plain_leaves
from raykern.parallel.chunks import row_slices


def ranges_of(model: Model, inputs: Inputs) -> list[Ranges]:
    """Of all the inputs' coordinates, for each fit that draws far cells in. An angle has none."""
    every, columns = [], enumerate(inputs.schema.columns if inputs.schema else ())
    angles = inputs.coordinates_of([j for j, c in columns if getattr(c, "is_angle", False)])
    for leaf in plain_leaves(model) if inputs.embedding is None else ():
        if (ranges := leaf.fit.plan.scaling.ranges) is not None:
            low, high = np.outer([-np.inf, np.inf], np.ones(len(inputs.owners)))
            at = leaf.of(np.arange(len(low)))
            low[at], high[at] = ranges.low, ranges.high
            low[angles], high[angles] = -np.inf, np.inf
            every.append(Ranges(low, high))
    return every


def warn_of_far_cells(
    rows: np.ndarray, every: list[Ranges], inputs: Inputs, where: Callable[[int], str]
) -> None:
    """Once, if there are any."""
    for ranges in every:
        for part in row_slices(len(rows), rows.shape[1]):
            if not ranges.far_rows(rows[part]).any():
                continue
            far = ranges.far(rows[part])
            (row, j), owners = np.argwhere(far)[0], inputs.owners
            values = rows[part][row, j], ranges.low[j], ranges.high[j]
            value, low, high = (inputs.shown(owners[j], number) for number in values)
            message = (
                f"Column {inputs.label(owners[j])} has {value} at {where(part.start + row)}, far "
                f"outside its range in training, {low} to {high}. If that stands for a missing "
                "value, make it one, as --na-values does."
            )
            if len(names := list(map(inputs.label, np.unique(owners[far.any(axis=0)])))) > 1:
                message += f" Such values are in the columns {listing(names, shown=str)}."
            return warnings.warn(message, stacklevel=5)
