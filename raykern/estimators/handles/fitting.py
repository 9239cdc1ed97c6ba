"""From an estimator's options and the user's data to a `Predictor`."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from raykern.columns.checks import as_columns, draw_seed, require_option
from raykern.columns.groups import group_numbers, groups_in_column, renumbered
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.targets import paired, rows_with_targets, target_columns
from raykern.estimators.handles.column_options import with_column_options
from raykern.estimators.handles.inputs import Encoded, Inputs, public_name
from raykern.estimators.handles.predictor import Predictor
from raykern.estimators.handles.targets import Classes, Numbers, checked_labels
from raykern.files.frames import as_table, target_names
from raykern.files.paths import absolute
from raykern.files.table import row_number
from raykern.linalg.operators import require_dense_room
from raykern.multiscale.center_model import fit_on_centers
from raykern.multiscale.coordinator import Fit
from raykern.multiscale.hosted import fit_hosted, tuned_of
from raykern.multiscale.local import FitReport
from raykern.multiscale.parquet_rows import ParquetRows
from raykern.multiscale.rows import ArrayRows
from raykern.multiscale.sources import Source, TemporaryFolder, is_out_of_core
from raykern.parallel.backend import Backend
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.importance import shuffling_shares
from raykern.tuning.options import Options


@dataclass(frozen=True)
class _Data:
    rows: Any  # a `Rows`
    inputs: Inputs
    target: Numbers | Classes
    target_names: list[str] | None
    where: Callable[[int], str] | None = row_number  # None if the rows' places are not known

    def predictor(self, model: Any, fit: Fit | FitReport) -> Predictor:
        rows = FitReport.joined(fit.reports) if isinstance(fit, Fit) else fit
        scale, probes = fit.validation() if isinstance(fit, Fit) else ("rows", fit)
        scaling = tuned_of(model).scaling
        target, scores = self.target.calibrated(probes, scale, scaling, self.target_names)
        X = self.rows.X if isinstance(self.rows, ArrayRows) else self.rows.sampled[0]
        self.inputs.warn_of_far_cells(X, scaling.ranges, self.where)
        return Predictor(
            self.inputs, {"model": model}, self.target_names, target, scores, rows.unexplained
        )

    def on_coordinates(self, options: Options) -> Options:
        return replace(options, kernel=self.inputs.on_coordinates(options.kernel))


def fit_multiscale(
    estimator: Any,
    X: Any,
    y: Any,
    columns: ColumnOptions | None = None,
    classes: Any = None,
    groups: Any = None,
) -> Predictor:
    """`classes` are all the labels to expect, if y does not have them all. `columns` take the
    place of the estimator's own options on them."""
    if columns is None:
        X, columns = with_column_options(estimator, X, y, groups)
    backend, scratch = Backend(estimator.backend, estimator.n_workers, estimator.device), None
    folder = estimator.checkpoint
    checkpoint = None if folder is None else Checkpoint(absolute(folder))
    options = _options(estimator, y, "n_clusters", "overlap", "coarse", "n_centers")
    with ExitStack() as stack:
        if is_out_of_core(X):
            if checkpoint is None:
                checkpoint = Checkpoint((scratch := TemporaryFolder()).path)
            options = _resumed(estimator, options, checkpoint)
            source = Source(X, y, groups, columns, checkpoint)
            pool = backend.open_pool(options.cluster_count(*source.shape))
            data = _scanned(estimator, source.scan(options, stack.enter_context(closing(pool))))
        else:
            data = in_memory(estimator, X, y, columns, classes, groups)
            if checkpoint is not None and estimator._is_clone:
                drawn = {"seed": None} if estimator.random_state is None else {}
                checkpoint = checkpoint.within(data.rows.fingerprint(), options.to_json() | drawn)
            options = _resumed(estimator, options, checkpoint)
        model, fit = fit_hosted(data.rows, data.on_coordinates(options), backend, checkpoint)
    model.scratch = scratch
    widths = data.inputs.schema.widths if data.inputs.schema else [1] * data.inputs.count
    importance = shuffling_shares(model.predict, data.rows.sample(options)[0], widths)
    return replace(data.predictor(model, fit), importance=importance)


def fit_one_level(estimator: Any, X: Any, y: Any) -> Predictor:
    n_centers = estimator.n_centers
    regularizer = estimator.regularizer
    backend = Backend(estimator.backend)
    require_option("n_centers", n_centers, [None], count_from=1)
    require_option("mode", estimator.mode, ["least_squares", "interpolate"])
    if is_out_of_core(X):
        raise ValueError("Only the multiscale estimators fit a Dataset or a path.")
    # With a kernel object it is the textbook formula; a tuned fit takes the mean off first.
    coarse = None if callable(estimator.kernel) else "kernel"
    options = replace(_options(estimator, y), n_clusters=1, coarse=coarse)
    data = in_memory(estimator, X, y)
    options, n = data.on_coordinates(options), len(data.rows.X)
    require_dense_room(min(n_centers or n, n))
    if n_centers is None and regularizer is None:  # the rows are one real cluster, with a factor
        return data.predictor(*fit_hosted(data.rows, options, backend))
    interpolate = estimator.mode == "interpolate"
    model, report = fit_on_centers(data.rows, options, n_centers, interpolate, regularizer)
    return data.predictor(model, report)


def _options(estimator: Any, y: Any, *more: str) -> Options:
    names = "kernel", "alpha", "scaling", "centers", *more
    given = {name: getattr(estimator, name) for name in names}
    seed = draw_seed(estimator.random_state)
    options = Options(**given, seed=seed, one_hot=is_classifier(estimator))
    require_target(estimator, y)
    return options


def require_target(estimator: Any, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )


def _resumed(estimator: Any, options: Options, checkpoint: Checkpoint | None) -> Options:
    """Without a `random_state`, the seed is that of the fit that began the checkpoint."""
    earlier = (checkpoint and checkpoint.record() or {}).get("options")
    if earlier and estimator.random_state is None:
        return replace(options, seed=earlier["seed"])
    return options


def _scanned(estimator: Any, rows: ParquetRows) -> _Data:
    targets = rows.encoder.targets
    inputs = Inputs.of_schema(public_name(estimator), rows.encoder.schema)
    kind = Numbers(len(targets.names) == 1) if targets.classes is None else Classes(targets.classes)
    return _Data(rows, inputs, kind, list(targets.names), None)


def in_memory(
    estimator: Any,
    X: Any,
    y: Any,
    columns: ColumnOptions = GUESS_COLUMNS,
    classes: Any = None,
    groups: Any = None,
) -> _Data:
    def encoded(y: Any) -> tuple[Numbers | Classes, np.ndarray]:
        if classes is None:
            return (Classes if is_classifier(estimator) else Numbers).of(y)
        return (promised := Classes(np.unique(checked_labels(classes)))), promised.encode(y)

    if isinstance(X, Encoded):
        target, targets = encoded(y)
        return _Data(ArrayRows(X.rows, targets, X.groups), X.inputs, target, None, None)
    if (table := as_table(X)) is None:
        inputs, rows = Inputs.of_array(public_name(estimator), X)
        target, targets = encoded(y)
        targets = as_columns(targets, "y", len(rows))
        groups = None if groups is None else group_numbers(groups, len(rows))
        return _Data(ArrayRows(rows, targets, groups), inputs, target, target_names(y))
    named = [groups] if isinstance(groups, str) else []
    names = columns.columns(table, target_columns(table, y) + named)
    whole, given = table, y
    table, y, y_names = paired(table, y, is_classifier(estimator))
    if named:
        groups = groups_in_column(table, groups)
    elif groups is not None:
        kept = rows_with_targets(whole, given, is_classifier(estimator))
        groups = renumbered(group_numbers(groups, len(whole))[kept])
    target, targets = encoded(y)
    schema = Schema.fitted(table, columns.kinds(table, names), targets)
    # To interpolate, a training row must be where a query for it will be.
    ids = np.arange(len(table)) if getattr(estimator, "alpha", "auto") else None
    rows = schema(table.select(names), ids)
    inputs = Inputs.of_schema(public_name(estimator), schema)
    return _Data(ArrayRows(rows, targets, groups), inputs, target, y_names, table.where)
