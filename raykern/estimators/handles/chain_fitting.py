"""From a chain's stages and the user's data to a `FittedChain`."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from raykern.calibration.scores import is_no_better, regression_scores, warn_nothing_learnt
from raykern.calibration.wild_targets import warn_of_wild_targets
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.targets import rows_with_targets
from raykern.estimators.handles.chain import FittedChain
from raykern.estimators.handles.column_options import input_columns
from raykern.estimators.handles.fitting import require_target
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.inputs import Encoded, Inputs, public_name, require_finite_array
from raykern.estimators.handles.stages import Entry, OtherStage, OwnStage, columns_of, entries_of
from raykern.estimators.handles.training_data import in_memory
from raykern.files.frames import as_table, rows_as_table
from raykern.files.table import Table
from raykern.kernels.scaling import fit_scalings
from raykern.multiscale.sources import is_out_of_core
from raykern.tuning.backfitting import Stage, backfit, held_out_last, wild_rows
from raykern.tuning.options import Options

Others = list[tuple[str, Any, list[int]]]  # each other stage's name, model and columns


def fit_chain(
    chain: Any, X: Any, y: Any, groups: Any, columns: ColumnOptions = GUESS_COLUMNS
) -> tuple[FittedChain, Others]:
    require_target(chain, y)
    if is_out_of_core(X):
        raise ValueError("A chain keeps every stage's residuals in memory. Read X into a table.")
    table = given = as_table(X)
    header = _header(chain, X, given, y, groups)
    entries = entries_of(chain.stages, header)
    columns = _column_options(entries, header, columns)
    if table is None and (columns.categorical or columns.unused):
        require_finite_array(X, list(map(int, columns.unused)))
        table = rows_as_table(X, "X")
    data = in_memory(chain, Given(X if table is None else table, y, groups), Options(), columns)
    rows, inputs = data.rows, data.inputs
    order, n_seen = held_out_last(len(rows.X), rows.groups)
    kept = order if table is None else np.flatnonzero(rows_with_targets(table, y, False))[order]
    places, stages = [_positions(entry, header) for entry in entries], list[Stage]()
    for entry, at in zip(entries, places):
        if not entry.is_own:
            own = _safe_indexing(columns_of(X, entry.columns, given), kept)
            stages.append(OtherStage(entry.estimator, own))
        elif len(coordinates := inputs.coordinates_of(at)):
            labels = None if rows.groups is None else rows.groups[order]
            encoded = Encoded(inputs.narrowed(at), rows.X[np.ix_(order, coordinates)], labels)
            stages.append(OwnStage(entry.estimator, encoded))
        else:
            raise ValueError(f"The stage {entry.name!r} has no column to learn from.")
    if not (robust := any(getattr(e.estimator, "loss", None) == "huber" for e in entries)):
        scaling = fit_scalings(rows.X, ["standard"], True, None)[0]
        warn_of_wild_targets(rows.X, rows.targets, None, scaling, data.target_names, data.where)
    models, errors = backfit(stages, rows.targets[order], n_seen, robust)
    scores = _scores(rows.targets[order[n_seen:]], errors, rows.groups is not None, robust)
    own = [i for i, entry in enumerate(entries) if entry.is_own]
    handle = FittedChain(
        inputs,
        {f"stage{k}": models[i] for k, i in enumerate(own)},
        data.target_names,
        [{"name": entries[i].name, "columns": places[i]} for i in own],
        getattr(data.target, "flat", True),
        scores,
    )
    return handle, [(e.name, m, at) for e, m, at in zip(entries, models, places) if not e.is_own]


def _header(chain: Any, X: Any, table: Table | None, y: Any, groups: Any) -> Table:
    """The input columns, among which the stages choose."""
    if table is not None:
        source = f"{table.source}, without its targets,"
        return replace(input_columns(table, Given(X, y, groups)), source=source)
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.size and X.dtype.kind in "fOU"):
        X = Inputs.of_array(public_name(chain), X)[1]  # others' cells are for the stages to judge
    return rows_as_table(X[:1], "X")


def _positions(entry: Entry, header: Table) -> list[int]:
    ignored = entry.option("ignore", header) if entry.is_own else []
    return [header.names.index(name) for name in entry.columns if name not in ignored]


def _column_options(entries: list[Entry], header: Table, given: ColumnOptions) -> ColumnOptions:
    """Our stages share one reading of the columns. Those that none of them takes are not read."""
    own = [entry for entry in entries if entry.is_own]
    used = {header.names[j] for entry in own for j in _positions(entry, header)}
    categorical = [name for entry in own for name in entry.option("categorical", header)]
    unused = [name for name in header.names if name not in used]
    return replace(
        given, categorical=[*given.categorical, *categorical], unused=unused, needs_columns=False
    )


def _scores(truth: np.ndarray, errors: np.ndarray, by_groups: bool, robust: bool) -> dict[str, Any]:
    wild = wild_rows(errors) & robust
    truth, errors = truth[~wild], errors[~wild]
    scores = regression_scores(truth, errors)
    if robust:
        scores["wild_share"] = [float(wild.mean())] * errors.shape[1]
    if any(is_no_better(1 - r2, len(truth)) for r2 in scores["r2"]):
        warn_nothing_learnt(len(truth), "the target" if truth.shape[1] == 1 else "a target")
    return scores | {"n_rows": len(truth), "held_out": "groups" if by_groups else "rows"}
