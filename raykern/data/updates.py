"""The arguments of `partial_fit` and `refit`, read as a fitted model reads its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from raykern.columns.cells import typed_labels
from raykern.columns.target_values import has_target, rows_to_fit, target_matrix
from raykern.columns.targets import column_names, count_left_out, require_one_label, target_order
from raykern.columns.weights import require_some_weight
from raykern.data.arguments import FitArguments
from raykern.data.inputs import Inputs
from raykern.data.rows import Rows
from raykern.data.sources import is_out_of_core, tables_of
from raykern.data.target import Target
from raykern.files.frames import as_table, target_names
from raykern.files.table import Table

BATCH_BYTES = 256 << 20  # of rows from files. Each batch solves every cluster that it touches


def more_rows(
    arguments: FitArguments, inputs: Inputs, target: Target, allow_missing: bool
) -> Iterator[Rows]:
    """In one batch or several, with the user's own weights."""
    labels = target.classes is not None

    def encoded(X: object, table: Table | None) -> Rows:
        kept = replace(arguments, X=X).kept(table, labels, allow_missing)
        aside = [] if table is None else arguments.aside(table, labels)
        rows = inputs.rows(kept.X, target.names or [], aside)
        order = target_order(kept.target_names, target.names)
        targets = target.encode(kept.y, allow_missing)[:, order]
        return Rows(kept.chosen(rows), kept.chosen(targets), None, kept.weights)

    if not is_out_of_core(arguments.X):
        yield encoded(arguments.X, as_table(arguments.X) if inputs.schema else None)
        return
    names, batch, counts = arguments.named_targets(), list[Rows](), np.zeros(3, int)
    for table in tables_of(arguments.X):
        kept, n_with_target = rows_to_fit(table, names, labels, arguments.weights, allow_missing)
        counts += len(table), n_with_target, kept.sum()
        if kept.any():
            batch.append(encoded(table := table.filter(kept), table))
        if sum(rows.X.nbytes for rows in batch) > BATCH_BYTES:
            yield Rows.joined(batch)
            batch = []
    count_left_out(int(counts[0]), int(counts[1]), table.source)
    require_some_weight(counts[2])
    if batch:
        yield Rows.joined(batch)


def new_targets(
    y: object, columns: object, fitted: Target, allow_missing: bool
) -> tuple[Target, np.ndarray]:
    """y holds the values, or else is a table, files or a Dataset that has these `columns`."""
    labels, old = fitted.classes is not None, fitted.names or []
    if columns is None and not is_out_of_core(y):
        return Target.of(y, target_names(y), labels, allow_missing)
    if not (names := column_names(old if columns is None else columns)):
        raise ValueError("Name the column of the new targets, as in refit(path, target='price').")
    require_one_label(names, labels)
    if not is_out_of_core(y) and (whole := as_table(y, "y")) is None:
        raise ValueError(f"target={columns!r} names a column, but y is not a table.")
    parts = []
    for table in tables_of(y, names + old) if is_out_of_core(y) else filter(None, [whole]):
        names = table.find_all(names)
        if old and all(map(table.lookup, old)):  # so it is known which rows the fit dropped
            table = table.filter(has_target(table, old, labels, allow_missing))
        if len(table):
            parts.append(typed_labels(table, names[0]) if labels else target_matrix(table, names))
    values = np.concatenate(parts or [np.empty(0)])
    return Target.of(values.ravel() if len(names) == 1 else values, names, labels, allow_missing)
