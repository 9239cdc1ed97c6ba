"""Kernel regression and classification with a single level: on all the rows, or on centres."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags

from raykern.data.arguments import FitArguments
from raykern.estimators.classifier import MultiscaleClassifier
from raykern.estimators.fitting import fit_estimator
from raykern.estimators.mixin import FittedMixin
from raykern.estimators.regressor import MultiscaleRegressor


@dataclass(eq=False, repr=False)
class KernelRegressor(FittedMixin, RegressorMixin, BaseEstimator):
    """f(x) = K(x, Y) θ, with θ = (K(X, Y) + alpha R(X, Y))⁻¹ y.

    Parameters
    ----------
    kernel, alpha, scaling, backend, random_state : as for `MultiscaleRegressor`. The targets' mean
        is taken off first, unless `kernel` is a kernel object.
    n_centers : how many centres Y there are. None uses every row.
    centers : how they are chosen: a method of `select_centers`.
    mode : "least_squares" fits all the rows; "interpolate" fits the centres' own targets.
    regularizer : R, as a matrix, or a function of the scaled rows and centres. Without it the fit
        is kernel ridge regression. It is not saved with the model.

    `error_bound` and `refit` need `n_centers=None`. They and `return_std` take no regularizer.
    """

    kernel: Any = "auto"
    alpha: float | str = "auto"
    scaling: str | None = "auto"
    n_centers: int | None = None
    centers: str = "kmeans"
    mode: str = "least_squares"
    _: KW_ONLY
    regularizer: Any = None
    backend: str = "auto"
    random_state: Any = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """As `MultiscaleRegressor.fit`, without groups. A row needs every target."""
        with self._lock():
            return self._hold(fit_estimator(self, FitArguments(X, y, weights=sample_weight)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.multi_output = True
        return tags

    # These only ask the predictor, whatever kind of model it holds.
    predict = MultiscaleRegressor.predict
    score = MultiscaleRegressor.score
    gradient = MultiscaleRegressor.gradient
    error_bound = MultiscaleRegressor.error_bound
    refit = MultiscaleRegressor.refit
    predict_parquet = MultiscaleRegressor.predict_parquet


class KernelClassifier(FittedMixin, ClassifierMixin, BaseEstimator):
    """`KernelRegressor` on class indicators, with the probabilities of `MultiscaleClassifier`."""

    __init__ = KernelRegressor.__init__
    fit = KernelRegressor.fit
    refit = KernelRegressor.refit
    predict_parquet = KernelRegressor.predict_parquet
    predict = MultiscaleClassifier.predict
    predict_proba = MultiscaleClassifier.predict_proba

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
