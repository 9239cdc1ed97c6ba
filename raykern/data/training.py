"""From the arguments of `fit` to its rows, and to what reads later rows in the same way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from raykern.columns.categories import Category
from raykern.columns.cells import matrix
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.targets import require_every_target
from raykern.columns.weights import Weighing, class_factors
from raykern.data.arguments import FitArguments, Kept
from raykern.data.dataset import Dataset
from raykern.data.embedding import embedded, is_narrow
from raykern.data.images import ImageStage, staged
from raykern.data.inputs import Inputs, sparse_rows
from raykern.data.repeats import row_hashes
from raykern.data.rows import Rows
from raykern.data.target import Target, checked_labels
from raykern.files.frames import as_table
from raykern.files.table import Table
from raykern.parallel.pool import Pool


@dataclass(frozen=True)
class Reading:
    """How an estimator wants its data read."""

    owner: str  # see `Inputs`
    columns: ColumnOptions = GUESS_COLUMNS
    labels: bool = False
    classes: ArrayLike | None = None  # all the labels to expect, if y does not have them all
    class_weight: object = None
    allow_missing: bool = False  # whether a row may lack some of several targets
    out_of_fold: bool = True  # not to interpolate, for which a row must be where its query will be
    winsorized: Callable[[np.ndarray], np.ndarray] = np.asarray  # the targets that encode columns
    learn_images: Callable[[np.ndarray], ImageStage] | None = None  # if the rows are pixels


@dataclass(frozen=True)
class TrainingData:
    dataset: Dataset
    inputs: Inputs
    target: Target
    weighing: Weighing
    places: np.ndarray  # of the resident rows, among those that were given
    name_place: Callable[[int], str]
    numbering: Schema | None  # for `content_ids`, if the rows have copies

    def where(self, row: int) -> str:
        """A resident row, as a message names it."""
        return self.name_place(self.places[row])

    def of_targets(self, columns: list[int]) -> "TrainingData":
        places, target = self.places[self.dataset.resident.has(columns)], self.target
        dataset = self.dataset.of_targets(columns)
        return replace(self, dataset=dataset, target=target.of_columns(columns), places=places)


def in_memory(
    arguments: FitArguments,
    reading: Reading,
    ids: np.ndarray | None = None,
    class_totals: np.ndarray | None = None,
    pool: Pool | None = None,
) -> TrainingData:
    """If the rows are a sample, `ids` number them in the whole, whose classes have such weights."""
    table, owner, columns = as_table(arguments.X), reading.owner, reading.columns
    names = [] if table is None else columns.columns(table, arguments.aside(table, reading.labels))
    kept = arguments.kept(table, reading.labels, reading.allow_missing)
    if table is None and not issparse(kept.X):
        inputs, X = Inputs.of_array(owner, kept.X, arguments.X)
    target, targets = _target(kept, reading)
    require_every_target(targets, target.names)
    by_class = None
    if target.classes is not None:
        if class_totals is None:
            class_totals = targets.sum(axis=0) if kept.weights is None else kept.weights @ targets
        by_class = class_factors(reading.class_weight, target.classes, class_totals)
    weighing = Weighing.fitted(kept.weights, targets, by_class)
    weights, winsorized = weighing(kept.weights, targets), reading.winsorized(targets)
    numbering = None
    if reading.learn_images is not None:
        X = kept.chosen(X) if table is None else matrix(kept.X, names)
        if table is not None:
            inputs = Inputs(owner, len(names), names if table.named else None)
        stage = reading.learn_images(X)
        inputs, X = replace(inputs, embedding=stage), staged(stage, X, pool)
    elif table is not None:
        ids = np.arange(len(targets)) if ids is None else ids
        kinds, cells = columns.kinds(kept.X, names), kept.X.select(names)
        fitted = partial(
            Schema.fitted, kept.X, kinds, winsorized, angles=columns.angles(kept.X, kinds)
        )
        schema = fitted(ids)
        if _has_copies(schema, cells):
            numbering, ids = schema, content_ids(schema, cells)
            schema = fitted(ids)
        X = schema(cells, ids if reading.out_of_fold else None)
        inputs = Inputs.of_schema(owner, schema)
    elif not issparse(kept.X):
        X = kept.chosen(X)
    elif is_narrow((X := kept.chosen(sparse_rows(kept.X))).shape):
        inputs, X = Inputs(owner, X.shape[1]), X.toarray()
    else:
        embedding, coordinates = embedded(X, winsorized, kept.groups, weights, reading.out_of_fold)
        inputs, X = Inputs(owner, X.shape[1], embedding=embedding), coordinates
    dataset = Dataset.of(Rows(X, targets, kept.groups, weights))
    return TrainingData(dataset, inputs, target, weighing, kept.places, kept.where, numbering)


def content_ids(schema: Schema, table: Table) -> np.ndarray:
    """Numbers that the copies of a row share. They then share a fold of a category's mean targets,
    and none foretells another's target. The means are left out, since their rounding varies."""
    columns = (
        replace(column, points=np.arange(len(column.points), dtype=float)[:, None])
        if isinstance(column, Category)
        else column
        for column in schema.columns
    )
    return row_hashes(replace(schema, columns=tuple(columns))(table)) % np.uint64(2**31)


def _has_copies(schema: Schema, table: Table) -> bool:
    """Where the levels alone tell rows apart, repeats are replicates, and all that a mean has."""
    counts = [
        len(c.levels) for c in schema.used if isinstance(c, Category) and c.held_out is not None
    ]
    return bool(counts) and 2 * min(counts) <= len(np.unique(content_ids(schema, table))) < len(
        table
    )


def _target(kept: Kept, reading: Reading) -> tuple[Target, np.ndarray]:
    if reading.classes is None:
        target, values = Target.of(kept.y, kept.target_names, reading.labels, reading.allow_missing)
    else:
        target = Target(kept.target_names, np.unique(checked_labels(reading.classes)))
        values = target.encode(kept.y)
    return target, kept.chosen(values)
