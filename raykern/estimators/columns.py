"""A table as an estimator's input, and its answers as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.tables import cells
from raykern.tables.table import Table


def inputs_from(estimator: Any, table: Table, targets: Sequence[str] | None = None) -> Any:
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
    matrix = cells.matrix(table, columns)
    return pa.table(dict(zip(wanted, matrix.T))) if wanted else matrix


def fitted_targets(estimator: Any) -> list[str]:
    return (hasattr(estimator, "predict") and estimator._target_names) or []


def prediction_table(
    estimator: Any, table: Table, keep: Sequence[str] = (), probabilities: bool = False
) -> pa.Table:
    """One row for each of the table's: the kept columns, then the answers."""
    kept = {table.find(name): table.column(name) for name in ([keep] if isinstance(keep, str) else keep)}
    answers = prediction_columns(estimator, inputs_from(estimator, table), probabilities)
    if clash := kept.keys() & answers.keys():
        raise ValueError(f"The column {clash.pop()!r} cannot be kept: an answer has that name.")
    return pa.table(kept | answers)


def prediction_columns(
    estimator: Any, X: Any, probabilities: bool = False
) -> dict[str, np.ndarray]:
    """`prediction`, or `prediction_NAME` for each target, then `probability_CLASS` if asked."""
    if probabilities:
        if not hasattr(estimator, "classes_"):
            raise ValueError(f"A {type(estimator).__name__} has no class probabilities.")
        chances, classes = estimator.predict_proba(X), estimator.classes_
        by_class = {f"probability_{label}": column for label, column in zip(classes, chances.T)}
        return {"prediction": classes[chances.argmax(axis=1)], **by_class}
    values = estimator.predict(X) if hasattr(estimator, "predict") else estimator.transform(X)
    if values.size == len(values):
        return {"prediction": values.ravel()}
    names = estimator._target_names or range(values.shape[1])
    return {f"prediction_{name}": column for name, column in zip(names, values.T)}
