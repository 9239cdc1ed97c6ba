"""From a file to what an estimator takes, with notes on what was assumed."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from raykern.cli.terminal import note
from raykern.columns import cells
from raykern.columns.categories import Category
from raykern.columns.kinds import ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.target_values import target_matrix
from raykern.columns.targets import with_targets
from raykern.files.reading import read_table
from raykern.files.table import ReadOptions, Table, listing

if TYPE_CHECKING:  # it is slow to import
    from raykern.models.predictor import Predictor

MOST_GUESSED_CLASSES = 20


def read(
    path: str,
    options: ReadOptions,
    features: Sequence[str] = (),
    targets: Sequence[str] = (),
    targets_required: bool = True,
    model: "Predictor | None" = None,
) -> Table:
    """`model` is the one that will be asked about the rows."""
    if model is not None:
        options = replace(options, levels=_fitted_words(model))
    table = read_table(path, options, features, targets, targets_required)
    for text in table.notes:
        note(text)
    return table


def _fitted_words(model: "Predictor") -> frozenset[str]:
    columns = model.inputs.schema.columns if model.inputs.schema else ()
    levels = [level for c in columns if isinstance(c, Category) for level in c.levels]
    labels = [] if model.classes is None else list(map(str, model.classes))
    return frozenset(filter(None, levels + labels))


def feature_values(table: Table, names: list[str], selection: ColumnOptions) -> Table | np.ndarray:
    """The columns as a table. Those of a NumPy file are an array unless some are categories, and
    in either form NaN is an error."""
    if table.named or any(cells.is_text(table.column(name)) for name in names):
        return table.select(names)
    matrix = cells.matrix(table, names)
    return table.select(names) if selection.categorical or selection.angled else matrix


def coordinates(
    table: Table, names: list[str], selection: ColumnOptions
) -> tuple[np.ndarray, list[str]]:
    """The columns as a matrix, for work without a target, and the name of each of its own."""
    if isinstance(values := feature_values(table, names, selection), np.ndarray):
        return values, names
    schema = Schema.fitted(values, selection.kinds(values, names))
    if changed := [c.name for c in schema.used if c.kind != "number" or c.width > 1]:
        note(
            f"Categories, dates and missing values were turned into numbers in {listing(changed)}."
        )
    return schema(values), np.repeat(names, schema.widths).tolist()


def note_spare_columns(model: "Predictor", table: Table, kept: Sequence[str]) -> None:
    """By position, a column too many may be the target, or a sign that the file is another."""
    if table.named and model.inputs.names is not None:
        return
    used = model.inputs.by_position(table, [model.spare_columns, kept]).names
    if left := [n for n in map(table.lookup, model.spare_columns) if n and n not in used]:
        note(f"In {table.source}, column {listing(left)} is taken for the target, and left out.")


def note_unfamiliar(model: "Predictor", table: Table, aside: Sequence[str]) -> None:
    """Count the cells that are like none that the model was fitted on."""
    for finding, rows in _unfamiliar(model, table, aside):
        count = f"{len(rows):,} of {len(table):,} rows, first at {table.where(rows[0])}"
        note(f"{finding} in {count}. A typical value stands in.")


def warn_of_unfamiliar(model: "Predictor", piece: Table, aside: Sequence[str]) -> None:
    """Every piece of large data gives the same words, so that they are shown once."""
    for finding, _ in _unfamiliar(model, piece, aside):
        warnings.warn(f"{finding} in some rows. A typical value stands in.", stacklevel=2)


def _unfamiliar(
    model: "Predictor", table: Table, aside: Sequence[str]
) -> Iterator[tuple[str, np.ndarray]]:
    if (schema := model.inputs.schema) is None:
        return
    if not (schema.named and table.named):
        table = model.inputs.by_position(table, [model.spare_columns, aside])
    for column, name, rows in schema.unfamiliar(table):
        what = "a level that the fit did not see" if column.kind == "category" else "no value"
        yield f"Column {name!r} has {what}", rows


def guess_task(table: Table, targets: list[str]) -> str:
    """Classification for one target of words, or of a few whole numbers that repeat."""
    if len(targets) > 1 or cells.missing_mask(table.column(targets[0]), spelled=True).all():
        return "regression"
    if not cells.mostly_numbers(table.column(targets[0])):
        return "classification"
    values = cells.numbers(table, targets[0])
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    few = len(distinct) <= min(MOST_GUESSED_CLASSES, len(values) // 4)
    return "classification" if few and np.all(distinct == distinct.round()) else "regression"


def labelled(
    table: Table, targets: list[str], task: str, allow_missing: bool = False
) -> tuple[Table, np.ndarray]:
    """The rows that have a target, and those targets. With `allow_missing`, any one will do."""
    table = with_targets(table, targets, task == "classification", allow_missing)
    if task == "classification":
        return table, cells.labels(table, targets[0])
    values = target_matrix(table, targets)
    return table, values[:, 0] if len(targets) == 1 else values
