"""Cells of a query that are like none in training: a new level, or a first missing value."""

import warnings

import numpy as np

from raykern.columns.schema import Schema
from raykern.data.inputs import Inputs
from raykern.models.model import Answers, Model, Outputs

TRIALS = 32  # one for each level of a category that has indicators


def widened(model: Model, schema: Schema, rows: np.ndarray, answers: Answers) -> np.ndarray:
    """`std`, with how far the predictions move as the marked cells take their columns' values."""
    at, stds = np.isnan(rows).any(axis=1), answers["std"].copy()
    for share in (np.arange(TRIALS) + 0.5) / TRIALS:
        moved = model.predict(schema.filled(rows[at], share), Outputs())["predictions"]
        stds[at] = np.hypot(stds[at], (moved - answers["predictions"][at]) / TRIALS**0.5)
    return stds


def warn_of_unfamiliar_cells(rows: np.ndarray, inputs: Inputs) -> None:
    """The words are the same for any rows, so that Python shows them once for each column."""
    if inputs.schema is None or not (marked := np.isnan(rows)).any():
        return
    for j in np.unique(inputs.owners[marked.any(axis=0)]):
        is_category = inputs.schema.columns[j].kind == "category"
        warnings.warn(
            f"Column {inputs.label(j)} has {'a level' if is_category else 'a missing value'} that "
            "the fit did not see. A typical value stands in.",
            stacklevel=5,
        )
