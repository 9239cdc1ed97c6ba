"""A table as an estimator's input, and its answers as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.tables import cells
from raykern.tables.table import Table


def inputs_from(estimator: Any, table: Table, targets: Sequence[str] | None = None) -> np.ndarray:
    """The estimator's inputs: by name if both it and the table have names, or else by position."""
    wanted = list(getattr(estimator, "feature_names_in_", ()))
    columns = wanted if wanted and table.named else table.names
    if len(columns) != estimator.n_features_in_:
        left_out = {table.lookup(name) for name in targets or fitted_targets(estimator)}
        columns = [name for name in columns if name not in left_out]
    if len(columns) != estimator.n_features_in_:
        raise ValueError(
            f"The model takes {estimator.n_features_in_} columns, by position, and {table.source} "
            f"has {len(columns)}. Choose them with --features."
        )
    return cells.matrix(table, columns)


def fitted_targets(estimator: Any) -> list[str]:
    return (hasattr(estimator, "predict") and estimator._target_names) or []


@dataclass(frozen=True)
class Extras:
    """What is asked for besides the predictions."""

    probabilities: bool = False
    std: bool = False


Answers = dict[str, np.ndarray]  # "predictions" and the extras, each with a row for each input


def require_extras(estimator: Any, extras: Extras) -> None:
    if hasattr(estimator, "sample"):
        raise ValueError("A sampler makes no predictions. Ask it for a sample.")
    if extras.probabilities and not hasattr(estimator, "classes_"):
        raise ValueError(f"A {type(estimator).__name__} has no class probabilities.")
    if extras.std:
        if not hasattr(estimator, "error_bound"):
            raise ValueError(f"A {type(estimator).__name__} has no standard deviations.")
        estimator._with_factors("std")


def answers_of(estimator: Any, rows: np.ndarray, extras: Extras) -> Answers:
    """For finite rows whose columns are in the estimator's order."""
    require_extras(estimator, extras)
    return estimator._answers(rows, extras)


def as_columns(estimator: Any, answers: Answers) -> dict[str, np.ndarray]:
    """`prediction`, or `prediction_NAME` for each target, then `probability_CLASS` if asked."""
    columns: dict[str, np.ndarray] = {}
    for key, values in answers.items():
        if key == "probabilities":
            columns |= {f"probability_{c}": v for c, v in zip(estimator.classes_, values.T)}
        elif values.size == len(values):
            columns[key.removesuffix("s")] = values.ravel()
        else:
            names = estimator._target_names or range(values.shape[1])
            columns |= {f"{key.removesuffix('s')}_{n}": v for n, v in zip(names, values.T)}
    return columns


def prediction_table(estimator: Any, table: Table, keep: Sequence[str], extras: Extras) -> pa.Table:
    """One row for each of the table's: the kept columns, then the answers."""
    kept = {table.find(n): table.column(n) for n in ([keep] if isinstance(keep, str) else keep)}
    answers = as_columns(estimator, answers_of(estimator, inputs_from(estimator, table), extras))
    if clash := kept.keys() & answers.keys():
        raise ValueError(f"The column {clash.pop()!r} cannot be kept: an answer has that name.")
    return pa.table(kept | answers)
