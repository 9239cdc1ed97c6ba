"""From the user's X, y, groups and weights to the rows of a fit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.base import is_classifier

from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.targets import require_every_target
from raykern.columns.weights import Weighing, class_factors
from raykern.data.embedding import embedded, is_narrow
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.inputs import Encoded, Inputs, public_name, sparse_rows
from raykern.estimators.handles.targets import Classes, Numbers, checked_labels
from raykern.files.frames import as_table
from raykern.multiscale.parquet_rows import ParquetRows
from raykern.multiscale.rows import ArrayRows
from raykern.tuning.options import Options


@dataclass(frozen=True)
class TrainingData:
    rows: Any  # a `Rows`
    inputs: Inputs
    target: Numbers | Classes
    target_names: list[str] | None
    where: Callable[[int], str] | None  # of the `seen` rows; None for a chain's residuals
    weighing: Weighing

    @property
    def seen(self) -> ArrayRows:
        """The rows that are in this process."""
        return self.rows if isinstance(self.rows, ArrayRows) else self.rows.sampled

    def fitting(self, options: Options) -> Options:
        """The options for these coordinates and weights."""
        if self.inputs.embedding is not None and callable(options.kernel):
            warnings.warn(
                f"X is sparse and has {self.inputs.count:,} columns, so the kernel is applied to "
                f"{self.rows.shape[1]} coordinates that are learnt from them, not to the columns.",
                stacklevel=4,
            )
        alpha = options.alpha if options.alpha == "auto" else options.alpha / self.weighing.unit
        return replace(options, kernel=self.inputs.on_coordinates(options.kernel), alpha=alpha)

    def of_targets(self, columns: list[int]) -> "TrainingData":
        at, where = np.flatnonzero(self.seen.has(columns)), self.where
        return replace(
            self,
            rows=self.rows.of_targets(columns),
            target_names=[self.target_names[j] if self.target_names else str(j) for j in columns],
            where=None if where is None else lambda row: where(at[row]),
        )


def scanned(estimator: Any, rows: ParquetRows) -> TrainingData:
    targets, weighing = rows.encoder.targets, rows.encoder.weighing
    inputs = Inputs.of_schema(public_name(estimator), rows.encoder.schema)
    kind = Numbers(len(targets.names) == 1) if targets.classes is None else Classes(targets.classes)
    names = list(targets.names)
    return TrainingData(rows, inputs, kind, names, lambda i: f"row {rows.places[i]}", weighing)


def in_memory(
    estimator: Any,
    given: Given,
    options: Options,
    columns: ColumnOptions = GUESS_COLUMNS,
    classes: Any = None,
    gaps: bool = False,
) -> TrainingData:
    """`classes` are all the labels to expect, if y does not have them all. With `gaps`, a row
    need not have every one of several targets."""
    owner, labels = public_name(estimator), is_classifier(estimator)
    if isinstance(encoded := given.X, Encoded):
        kind, targets = Numbers.of(given.y)
        own = ArrayRows(encoded.rows, targets, encoded.groups)
        return TrainingData(own, encoded.inputs, kind, None, None, Weighing())
    table = as_table(given.X)
    names = [] if table is None else columns.columns(table, given.aside(table, labels))
    kept = given.kept(table, labels, gaps)
    if table is None and not issparse(kept.X):
        inputs, X = Inputs.of_array(owner, kept.X, given.X)
    target, targets = _encoded(kept.y, labels, classes, gaps)
    targets = kept.chosen(targets)
    require_every_target(targets, kept.target_names)
    weighing = _weighing(estimator, target, targets, kept.weights)
    weights = weighing(kept.weights, targets)
    # To interpolate, a training row must be where a query for it will be.
    held_out, tamed = options.alpha != 0, options.likelihood.winsorized(targets)
    if table is not None:
        schema = Schema.fitted(kept.X, columns.kinds(kept.X, names), tamed)
        X = schema(kept.X.select(names), np.arange(len(targets)) if held_out else None)
        inputs = Inputs.of_schema(owner, schema)
    elif not issparse(kept.X):
        X = kept.chosen(X)
    elif is_narrow((X := kept.chosen(sparse_rows(kept.X))).shape):
        inputs, X = Inputs(owner, X.shape[1]), X.toarray()
    else:
        embedding, coordinates = embedded(X, tamed, kept.groups, weights, held_out)
        inputs, X = Inputs(owner, X.shape[1], embedding=embedding), coordinates
    rows = ArrayRows(X, targets, kept.groups, weights)
    return TrainingData(rows, inputs, target, kept.target_names, kept.where, weighing)


def _encoded(
    y: Any, labels: bool, classes: Any, gaps: bool
) -> tuple[Numbers | Classes, np.ndarray]:
    if classes is not None:
        return (promised := Classes(np.unique(checked_labels(classes)))), promised.encode(y)
    return Classes.of(y) if labels else Numbers.of(y, gaps)


def _weighing(
    estimator: Any, target: Numbers | Classes, targets: np.ndarray, weights: np.ndarray | None
) -> Weighing:
    by_class = None
    if isinstance(target, Classes):
        totals = targets.sum(axis=0) if weights is None else weights @ targets
        by_class = class_factors(getattr(estimator, "class_weight", None), target.labels, totals)
    return Weighing.fitted(weights, targets, by_class)
