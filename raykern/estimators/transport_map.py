"""A map that carries one sample onto another."""

from dataclasses import KW_ONLY, dataclass
from functools import wraps
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from raykern.columns.checks import draw_seed
from raykern.estimators.mixin import FittedMixin
from raykern.models.batches import ask
from raykern.models.model import Outputs
from raykern.models.transport_map import fit_map
from raykern.parallel.backend import Backend
from raykern.transport.matcher import Matcher


def _with_its_argument_named_z(cls: Any) -> Any:
    """scikit-learn's wrapper for `set_output` would rename it X, and Z was released."""
    wrapped = cls.transform
    cls.transform = wraps(wrapped)(lambda self, Z: wrapped(self, Z))
    return cls


@_with_its_argument_named_z
@dataclass(eq=False, repr=False)
class TransportMap(FittedMixin, TransformerMixin, BaseEstimator):
    """The optimal transport of X to Y, extended to new points by multiscale regression.

    With weights, or samples of unequal size, a row may have several partners, and is carried to
    their barycentre. In unequal dimensions, the matching is the one that swaps make smoothest.

    Parameters
    ----------
    method : as for `match`.
    alpha : 0 carries X exactly onto Y. "auto" smooths away the samples' noise, and is nearer to
        the true map between their distributions. A number is the regression's ridge.
    mass : the share of each sample that is moved. The rows that would cost most, such as outliers,
        are left out of the map.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.

    Attributes
    ----------
    cost_ : the transport's mean squared distance; in unequal dimensions, on the leading axes.
    """

    method: str = "auto"
    alpha: float | str = 0
    backend: str = "auto"
    _: KW_ONLY
    mass: float | None = None
    n_workers: int | None = None
    random_state: Any = None

    def fit(self, X: Any, Y: Any, sample_weight: Any = None, target_weight: Any = None) -> Self:
        """Fit the map from the rows of X (n, d) to those of Y (m, e), and its inverse.

        The weights are those of X's rows and of Y's. Each sample's are scaled to the same total.
        """
        backend = Backend(self.backend, self.n_workers)
        matcher = Matcher(self.method, backend, draw_seed(self.random_state))
        weights = sample_weight, target_weight
        return self._hold(fit_map(X, Y, *weights, matcher, self.alpha, self.mass)[0])

    def transform(self, Z: Any) -> np.ndarray:
        return ask(self._fitted().forward, Z, Outputs())["predictions"]

    def inverse_transform(self, W: Any) -> np.ndarray:
        """A table that has all of Y's columns goes by their names, and any other W by position."""
        return self._fitted().carried_back(W)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of Y's columns, or transportmap0, transportmap1 and so on if it had none."""
        return np.array(self._fitted().output_names(input_features), object)
