"""From an estimator's options and the user's data to a `Predictor`."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from raykern.columns.checks import as_columns, draw_seed, require_option
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.targets import paired, target_columns
from raykern.estimators.handles.inputs import Inputs, public_name
from raykern.estimators.handles.predictor import Predictor
from raykern.estimators.handles.targets import Classes, Numbers, checked_labels
from raykern.files.frames import as_table, target_names
from raykern.files.paths import absolute
from raykern.files.table import row_number
from raykern.linalg.operators import require_dense_room
from raykern.multiscale.center_model import fit_on_centers
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.multiscale.local import FitReport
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
    where: Callable[[int], str] | None = row_number  # None if only a sample is here

    def predictor(self, model: Any, reports: list[FitReport]) -> Predictor:
        probes = FitReport.joined(reports)
        scaling = (model.model.plan if isinstance(model, HostedModel) else model).scaling
        target, scores = self.target.calibrated(probes, scaling, self.target_names)
        X = self.rows.X if self.where else self.rows.sampled[0]
        self.inputs.warn_of_far_cells(X, scaling.ranges, self.where)
        return Predictor(
            self.inputs, {"model": model}, self.target_names, target, scores, probes.unexplained
        )

    def on_coordinates(self, options: Options) -> Options:
        return replace(options, kernel=self.inputs.on_coordinates(options.kernel))


def fit_multiscale(
    estimator: Any, X: Any, y: Any, columns: ColumnOptions = GUESS_COLUMNS, classes: Any = None
) -> Predictor:
    """`classes` are all the labels to expect, if y does not have them all."""
    backend, scratch = Backend(estimator.backend, estimator.n_workers, estimator.device), None
    checkpoint = (
        None if estimator.checkpoint is None else Checkpoint(absolute(estimator.checkpoint))
    )
    options = _options(estimator, y, "n_clusters", "overlap", "coarse", "n_centers")
    with ExitStack() as stack:
        if is_out_of_core(X):
            if checkpoint is None:
                checkpoint = Checkpoint((scratch := TemporaryFolder()).path)
            options, source = (
                _resumed(estimator, options, checkpoint),
                Source(X, y, columns, checkpoint),
            )
            pool = backend.open_pool(options.cluster_count(*source.shape))
            rows = source.scan(options, stack.enter_context(closing(pool)))
            labels, inputs = (
                rows.encoder.targets.classes,
                Inputs.of_schema(public_name(estimator), rows.encoder.schema),
            )
            target = Numbers(len(source.targets) == 1) if labels is None else Classes(labels)
            data = _Data(rows, inputs, target, source.targets, None)
        else:
            data = _in_memory(estimator, X, y, columns, classes)
            if checkpoint is not None and estimator._is_clone:
                seed = None if estimator.random_state is None else options.seed
                checkpoint = checkpoint.within(
                    data.rows.fingerprint(), replace(options, seed=0).to_json(), seed
                )
            options = _resumed(estimator, options, checkpoint)
        model, reports = fit_hosted(data.rows, data.on_coordinates(options), backend, checkpoint)
    model.scratch = scratch
    widths = data.inputs.schema.widths if data.inputs.schema else [1] * data.inputs.count
    importance = shuffling_shares(model.predict, data.rows.sample(options)[0], widths)
    return replace(data.predictor(model, reports), importance=importance)


def fit_one_level(estimator: Any, X: Any, y: Any) -> Predictor:
    n_centers, regularizer, backend = (
        estimator.n_centers,
        estimator.regularizer,
        Backend(estimator.backend),
    )
    require_option("n_centers", n_centers, [None], count_from=1)
    require_option("mode", estimator.mode, ["least_squares", "interpolate"])
    if is_out_of_core(X):
        raise ValueError("Only the multiscale estimators fit a Dataset or a path.")
    # With a kernel object it is the textbook formula; a tuned fit takes the mean off first.
    coarse = None if callable(estimator.kernel) else "kernel"
    options = replace(_options(estimator, y), n_clusters=1, coarse=coarse)
    data = _in_memory(estimator, X, y)
    options, n = data.on_coordinates(options), len(data.rows.X)
    require_dense_room(min(n_centers or n, n))
    if (
        n_centers is None and regularizer is None
    ):  # all the rows are one real cluster, with a factor
        return data.predictor(*fit_hosted(data.rows, options, backend))
    model, report = fit_on_centers(
        data.rows, options, n_centers, estimator.mode == "interpolate", regularizer
    )
    return data.predictor(model, [report])


def _options(estimator: Any, y: Any, *more: str) -> Options:
    given = {
        name: getattr(estimator, name) for name in ("kernel", "alpha", "scaling", "centers", *more)
    }
    options = Options(
        **given, seed=draw_seed(estimator.random_state), one_hot=is_classifier(estimator)
    )
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    return options


def _resumed(estimator: Any, options: Options, checkpoint: Checkpoint | None) -> Options:
    """Without a `random_state`, the seed is that of the fit that began the checkpoint."""
    earlier = (checkpoint and checkpoint.record() or {}).get("options")
    return (
        replace(options, seed=earlier["seed"])
        if earlier and estimator.random_state is None
        else options
    )


def _in_memory(
    estimator: Any, X: Any, y: Any, columns: ColumnOptions = GUESS_COLUMNS, classes: Any = None
) -> _Data:
    def encoded(y: Any) -> tuple[Numbers | Classes, np.ndarray]:
        if classes is None:
            return (Classes if is_classifier(estimator) else Numbers).of(y)
        return (promised := Classes(np.unique(checked_labels(classes)))), promised.encode(y)

    if (table := as_table(X)) is None:
        (inputs, rows), (target, targets) = Inputs.of_array(public_name(estimator), X), encoded(y)
        return _Data(
            ArrayRows(rows, as_columns(targets, "y", len(rows))), inputs, target, target_names(y)
        )
    names = columns.columns(table, target_columns(table, y))
    table, y, y_names = paired(table, y, is_classifier(estimator))
    target, targets = encoded(y)
    schema = Schema.fitted(table, columns.kinds(table, names), targets)
    # To interpolate, a training row must be where a query for it will be.
    rows = schema(table.select(names), np.arange(len(table)) if estimator.alpha else None)
    return _Data(
        ArrayRows(rows, targets),
        Inputs.of_schema(public_name(estimator), schema),
        target,
        y_names,
        table.where,
    )
