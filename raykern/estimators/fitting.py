"""A regressor's or a classifier's options, checked and handed to the fit."""

import warnings
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, is_classifier

from raykern.columns.checks import draw_seed, require_option
from raykern.columns.kinds import ColumnOptions
from raykern.data.arguments import FitArguments
from raykern.data.column_options import NAMES, with_column_options
from raykern.data.images import Shape, as_rows, checked_shape
from raykern.data.inputs import public_name
from raykern.data.training import Reading
from raykern.files.paths import absolute
from raykern.gp.likelihoods import LIKELIHOODS
from raykern.kernels.image_features import learn_convolution
from raykern.models.fitting import fit_predictor
from raykern.models.predictor import Predictor
from raykern.models.recipe import Recipe
from raykern.multiscale.center_fit import CenterOptions
from raykern.parallel.backend import Backend
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.options import Options


def fit_estimator(
    estimator: BaseEstimator,
    arguments: FitArguments,
    columns: ColumnOptions | None = None,
    classes: ArrayLike | None = None,
) -> Predictor:
    """`columns` take the place of the estimator's own options on them. `classes` are all the labels
    to expect, if y does not have them all."""
    labels, option = is_classifier(estimator), lambda name: getattr(estimator, name, None)
    if shape := checked_shape(option("image_shape")):
        arguments = _with_images(arguments, shape, estimator, columns)
    if columns is None:
        arguments, columns = with_column_options(arguments, estimator, labels)
    recipe = recipe_of(estimator)
    if recipe.options.trees is True and (obstacle := recipe.options.tree_obstacle):
        warnings.warn(f"With {obstacle} there are no trees, even for trees=True.", stacklevel=3)
    require_target(estimator, arguments.y)
    reading = Reading(
        public_name(estimator),
        columns,
        labels,
        classes,
        option("class_weight"),
        allow_missing=not labels and recipe.centers is None,
        out_of_fold=recipe.options.alpha != 0,
        winsorized=recipe.options.likelihood.winsorized,
    )
    if shape:
        learn = partial(learn_convolution, shape=shape, n_filters=recipe.options.budget.n_filters)
        reading = replace(reading, learn_images=learn)
    return fit_predictor(recipe, arguments, reading)


def _with_images(
    arguments: FitArguments, shape: Shape, estimator: BaseEstimator, columns: ColumnOptions | None
) -> FitArguments:
    given = [name for name in NAMES if getattr(estimator, name) is not None]
    if given := given or ["categorical"] * bool(columns and columns.categorical):
        raise ValueError(f"With image_shape every column is a pixel, so it cannot take {given[0]}.")
    X = arguments.X
    return replace(arguments, X=X.toarray() if issparse(X) else as_rows(X, shape))


def recipe_of(estimator: BaseEstimator) -> Recipe:
    options = Options(
        estimator.kernel,
        estimator.alpha,
        estimator.scaling,
        centers=estimator.centers,
        seed=draw_seed(estimator.random_state),
        one_hot=is_classifier(estimator),
    )
    one_level = public_name(estimator).startswith("Kernel")
    recipe = (_one_level if one_level else _multiscale)(estimator, options)
    return replace(recipe, is_seeded=estimator.random_state is not None)


def _multiscale(estimator: BaseEstimator, options: Options) -> Recipe:
    require_option("loss", loss := getattr(estimator, "loss", "squared"), list(LIKELIHOODS))
    names = "n_clusters", "overlap", "coarse", "n_centers", "effort", "trees"
    given = {name: getattr(estimator, name) for name in names}
    return Recipe(
        replace(options, **given, likelihood=LIKELIHOODS[loss]),
        Backend(estimator.backend, estimator.n_workers, estimator.device),
        None if estimator.checkpoint is None else Checkpoint(absolute(estimator.checkpoint)),
        is_clone=estimator._is_clone,
    )


def _one_level(estimator: BaseEstimator, options: Options) -> Recipe:
    require_option("n_centers", estimator.n_centers, [None], count_from=1)
    require_option("mode", estimator.mode, ["least_squares", "interpolate"])
    # With a kernel object it is the textbook formula; a tuned fit takes the mean off first.
    options = replace(
        options, n_clusters=1, coarse=None if callable(estimator.kernel) else "kernel"
    )
    interpolate = estimator.mode == "interpolate"
    centers = CenterOptions(estimator.n_centers, interpolate, estimator.regularizer)
    return Recipe(options, Backend(estimator.backend), centers=centers)


def require_target(estimator: BaseEstimator, y: object) -> None:
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
