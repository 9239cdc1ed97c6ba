"""Multiscale kernel classification."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from raykern.estimators.handles.batches import ask
from raykern.estimators.handles.fitting import fit_multiscale
from raykern.estimators.mixin import HandleMixin
from raykern.estimators.regressor import MultiscaleRegressor


class MultiscaleClassifier(HandleMixin, ClassifierMixin, BaseEstimator):
    """Multiscale regression on class indicators, with the options of `MultiscaleRegressor`.

    Attributes
    ----------
    classes_ : the sorted labels, in the order of `predict_proba`'s columns.
    kernel_, alpha_, scaling_, n_clusters_, overlap_ : what the fit settled on.
    validation_ : a dict of held-out scores, beside those of a model without features.
    feature_importances_ : each column's share of the change in scores when it is shuffled.
    """

    __metadata_request__fit = {"groups": False}  # those of a cross-validation are its splitter's

    # These do not depend on the kind of target.
    __init__ = MultiscaleRegressor.__init__
    fit = MultiscaleRegressor.fit
    refit = MultiscaleRegressor.refit
    predict_parquet = MultiscaleRegressor.predict_parquet
    feature_importances_ = MultiscaleRegressor.feature_importances_

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score, (n,)."""
        return self._fitted().predict(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """(n, classes): a softmax whose temperature is fitted to held-out scores."""
        return ask(self._fitted(), X, probabilities=True)["probabilities"]

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """As the regressor's. If later rows bring other labels, list them all in the first call."""
        with self._progress():
            if self._handle is None:
                return self._hold(fit_multiscale(self, X, y, classes=classes))
            return self._hold(self._handle.extended(X, y))
