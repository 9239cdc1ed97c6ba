"""What an estimator is asked for, and its answers as a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.estimators.inputs import table_rows
from raykern.files.table import Table


@dataclass(frozen=True)
class Outputs:
    """What is asked for besides the predictions."""

    probabilities: bool = False
    std: bool = False


Answers = dict[str, np.ndarray]  # "predictions" and the outputs, each with a row for each input


def require_outputs(estimator: Any, outputs: Outputs) -> None:
    if hasattr(estimator, "sample"):
        raise ValueError("A sampler makes no predictions. Ask it for a sample, as :sample does.")
    if outputs.probabilities and not hasattr(estimator, "classes_"):
        raise ValueError(f"A {type(estimator).__name__} has no class probabilities.")
    if outputs.std:
        if not hasattr(estimator, "error_bound"):
            raise ValueError(f"A {type(estimator).__name__} has no standard deviations.")
        estimator._with_factors("std")


def answers_of(estimator: Any, rows: np.ndarray, outputs: Outputs) -> Answers:
    """For finite rows whose columns are in the estimator's order."""
    require_outputs(estimator, outputs)
    return estimator._answers(rows, outputs)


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


def prediction_table(
    estimator: Any, table: Table, keep: Sequence[str], outputs: Outputs
) -> pa.Table:
    """One row for each of the table's: the kept columns, then the answers."""
    keep = [keep] if isinstance(keep, str) else keep
    rows = table_rows(estimator, table, keep)
    return beside(table, keep, as_columns(estimator, answers_of(estimator, rows, outputs)))


def beside(table: Table, keep: Sequence[str], answers: dict[str, np.ndarray]) -> pa.Table:
    kept = {table.find(name): table.column(name) for name in keep}
    if clash := kept.keys() & answers.keys():
        raise ValueError(f"The column {clash.pop()!r} cannot be kept: an answer has that name.")
    return pa.table(kept | answers)
