"""Multiscale kernel classification."""

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags

from raykern.data.arguments import FitArguments
from raykern.estimators.fitting import fit_estimator
from raykern.estimators.mixin import FittedMixin
from raykern.estimators.regressor import MultiscaleRegressor
from raykern.models.batches import ask
from raykern.models.model import Outputs


@dataclass(eq=False, repr=False)
class MultiscaleClassifier(FittedMixin, ClassifierMixin, BaseEstimator):
    """Multiscale regression on class indicators, with `MultiscaleRegressor`'s options but `loss`.

    Parameters
    ----------
    class_weight : None, "balanced", or a dict from labels to numbers
        It multiplies the rows' weights. "balanced" gives every class the same total. The
        probabilities and `validation_` are then those of the weighted classes.

    Attributes
    ----------
    classes_ : the sorted labels, in the order of `predict_proba`'s columns.
    kernel_, alpha_, scaling_, n_clusters_, overlap_ : what the fit settled on, for its kernel.
    members_ : a dict of the weights of the models that are averaged, by name.
    validation_ : a dict of held-out scores, beside those of a model without features.
    feature_importances_ : each column's share of the change in scores when it is shuffled.
    """

    __metadata_request__fit = {"groups": False}  # those of a cross-validation are its splitter's

    kernel: Any = "auto"
    alpha: float | str = "auto"
    scaling: str | None = "auto"
    n_clusters: int | str = "auto"
    overlap: float | str = "auto"
    coarse: str | None = "kernel"
    n_centers: int | str = "auto"
    centers: str = "kmeans"
    backend: str = "auto"
    n_workers: int | None = None
    device: str = "cpu"
    random_state: Any = None
    _: KW_ONLY
    checkpoint: str | os.PathLike | None = None
    categorical: Any = None
    ignore: Any = None
    verbose: bool = False
    class_weight: Any = None
    effort: str = "default"
    trees: bool | str = "auto"
    sphere: Any = None
    periodic: Any = None
    image_shape: Any = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True  # in a table
        return tags

    # These do not depend on the kind of target.
    fit = MultiscaleRegressor.fit
    refit = MultiscaleRegressor.refit
    predict_parquet = MultiscaleRegressor.predict_parquet
    feature_importances_ = MultiscaleRegressor.feature_importances_

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score, (n,)."""
        return ask(self._fitted(), X, Outputs())["predictions"]

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes): a softmax whose temperature is fitted to held-out scores."""
        return ask(self._fitted(), X, Outputs(probabilities=True))["probabilities"]

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """As the regressor's. If later rows bring other labels, list them all in the first call."""
        given = FitArguments(X, y, weights=sample_weight)
        with self._lock(), self._progress():
            if self._result is None:
                return self._hold(fit_estimator(self, given, classes=classes))
            return self._hold(self._result.extended(given))
