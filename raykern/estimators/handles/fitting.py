"""From an estimator's options and the user's data to a `Predictor`."""

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from sklearn.base import is_classifier

from raykern.calibration.report import FitReport
from raykern.calibration.wild_targets import warn_of_wild_targets
from raykern.columns.checks import draw_seed, require_option
from raykern.columns.kinds import ColumnOptions
from raykern.columns.weights import warn_of_giants
from raykern.estimators.handles.column_options import with_column_options
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.inputs import Encoded
from raykern.estimators.handles.predictor import Predictor
from raykern.estimators.handles.target_groups import TargetGroups
from raykern.estimators.handles.targets import Numbers
from raykern.estimators.handles.training_data import TrainingData, in_memory, scanned
from raykern.files.paths import absolute
from raykern.gp.likelihoods import LIKELIHOODS
from raykern.linalg.operators import require_dense_room
from raykern.multiscale.center_model import fit_on_centers
from raykern.multiscale.coordinator import Fit
from raykern.multiscale.hosted import fit_hosted, open_workers, tuned_of
from raykern.multiscale.sources import Source, TemporaryFolder, is_out_of_core
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.importance import shuffling_shares
from raykern.tuning.options import Options
from raykern.tuning.target_sharing import Shares, Sharing, without_tuning


def fit_multiscale(
    estimator: Any, given: Given, columns: ColumnOptions | None = None, classes: Any = None
) -> Predictor | TargetGroups:
    """`classes` are all the labels to expect, if y does not have them all. `columns` take the
    place of the estimator's own options on them."""
    if columns is None:
        X, columns = with_column_options(estimator, given)
        given = replace(given, X=X)
    backend, scratch = Backend(estimator.backend, estimator.n_workers, estimator.device), None
    folder = estimator.checkpoint
    checkpoint = None if folder is None else Checkpoint(absolute(folder))
    multiscale = "n_clusters", "overlap", "coarse", "n_centers", "effort"
    options = _options(estimator, given.y, *multiscale)
    with ExitStack() as stack:
        if is_out_of_core(given.X):
            if checkpoint is None:
                checkpoint = Checkpoint((scratch := TemporaryFolder()).path)
            options = _resumed(estimator, options, checkpoint)
            source = Source(given.X, given.y, given.groups, given.weights, columns, checkpoint)
            pool = backend.open_pool(options.cluster_count(*source.shape))
            class_weight = getattr(estimator, "class_weight", None)
            rows = source.scan(options, class_weight, stack.enter_context(closing(pool)))
            data = scanned(estimator, rows)
        else:
            data = in_memory(estimator, given, options, columns, classes, not options.one_hot)
            if checkpoint is not None and estimator._is_clone:
                drawn = {"seed": None} if estimator.random_state is None else {}
                checkpoint = checkpoint.within(data.rows.fingerprint(), options.to_json() | drawn)
            options = _resumed(estimator, options, checkpoint)
        options = data.fitting(options)
        warn_of_giants(data.seen.weights)
        fitted: Predictor | TargetGroups
        if options.one_hot or data.seen.targets.shape[1] == 1 or isinstance(given.X, Encoded):
            fitted = _fit_together(data, options, backend, checkpoint)
        else:
            fitted = _fit_in_groups(data, options, backend, checkpoint)
    for model in fitted.models.values():
        model.scratch = scratch
    return fitted


def _fit_together(data: TrainingData, options: Options, *how: Any) -> Predictor:
    """One model of all the targets. `how` are the further arguments of `fit_hosted`."""
    model, fit = fit_hosted(data.rows, options, *how)
    widths = data.inputs.schema.widths if data.inputs.schema else [1] * data.inputs.count
    importance = shuffling_shares(model.predict, data.rows.sample(options).X, widths)
    return replace(_predictor(data, model, fit, options), importance=importance)


def _fit_in_groups(
    data: TrainingData, options: Options, backend: Backend, checkpoint: Checkpoint | None
) -> Predictor | TargetGroups:
    if checkpoint is not None:
        checkpoint.begin(options=options.to_json(), **data.rows.fingerprint())
    with closing(open_workers(backend, options.cluster_count(*data.rows.shape))) as pool:
        shares = _shares(data, options, pool)
        if len(shares) == 1:
            return _fit_together(data, options, backend, checkpoint, shares[0][1], pool)
        members = []
        for columns, verdict in shares:
            own = checkpoint and checkpoint.within(columns)
            members.append(
                _fit_together(data.of_targets(columns), options, backend, own, verdict, pool)
            )
    groups = [own for own, _ in shares]
    return TargetGroups.of(members, groups, data.target_names, data.rows.gap_patterns())


def _shares(data: TrainingData, options: Options, pool: Pool) -> Shares:
    """Only targets that the same rows have can share a model."""
    alike: dict[int, list[int]] = {}
    for j, pattern in enumerate(data.rows.gap_patterns()):
        alike.setdefault(pattern, []).append(j)
    shares: Shares = []
    for columns in alike.values():
        rows = data.rows.of_targets(columns)
        if (found := without_tuning(rows.shape[0], len(columns), options)) is None:
            sample = rows.sample(options)
            known = sample.X, sample.targets, sample.groups, sample.weights
            found = pool.coordinate(Sharing(*known, rows.shape[0], options))
        shares += [([columns[j] for j in some], verdict) for some, verdict in found]
    return sorted(shares, key=lambda share: share[0])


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
    data = in_memory(estimator, Given(X, y), options)
    options, n = data.fitting(options), len(data.rows.X)
    require_dense_room(min(n_centers or n, n))
    if n_centers is None and regularizer is None:  # the rows are one real cluster, with a factor
        return _predictor(data, *fit_hosted(data.rows, options, backend), options)
    interpolate = estimator.mode == "interpolate"
    model, report = fit_on_centers(data.rows, options, n_centers, interpolate, regularizer)
    return _predictor(data, model, report, options)


def _predictor(data: TrainingData, model: Any, fit: Fit | FitReport, options: Options) -> Predictor:
    rows = FitReport.joined(fit.reports) if isinstance(fit, Fit) else fit
    scale, probes = fit.validation() if isinstance(fit, Fit) else ("rows", fit)
    scaling, seen, names = tuned_of(model).scaling, data.seen, data.target_names
    if isinstance(data.target, Numbers) and not options.likelihood.is_robust:
        warn_of_wild_targets(seen.X, seen.targets, seen.weights, scaling, names, data.where)
    target, scores = data.target.calibrated(probes, scale, scaling, names)
    data.inputs.warn_of_far_cells(seen.X, scaling.ranges, data.where)
    return Predictor(
        data.inputs, {"model": model}, names, target, scores, rows.unexplained, data.weighing
    )


def _options(estimator: Any, y: Any, *more: str) -> Options:
    names = "kernel", "alpha", "scaling", "centers", *more
    given = {name: getattr(estimator, name) for name in names}
    seed = draw_seed(estimator.random_state)
    require_option("loss", loss := getattr(estimator, "loss", "squared"), list(LIKELIHOODS))
    likelihood = LIKELIHOODS[loss]
    options = Options(**given, seed=seed, one_hot=is_classifier(estimator), likelihood=likelihood)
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
