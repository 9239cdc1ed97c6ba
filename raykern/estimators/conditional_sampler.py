"""Y given X = x."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from raykern.estimators.mixin import FittedMixin
from raykern.sampling.fitting import fit_conditional_sampler
from raykern.sampling.options import with_conditions


@dataclass(eq=False, repr=False)
class ConditionalSampler(FittedMixin, BaseEstimator):
    """A `Sampler` of Y for any given x. Its latent h is normal whatever x is.

    To edit a row, keep its latent and change its attributes: `decode(new_x, encode(x, y))`.
    Columns of X may be numbers, labels or dates, and in a table they may be missing.

    Parameters
    ----------
    latent_dim : of h, as for `Sampler`.
    x_latent_dim : if given, x is first encoded in this many dimensions, which suits a wide X.
    categorical, ignore, backend, n_workers, random_state : as for `MultiscaleRegressor`. Positions
        count among the columns of Y, and a name may be one of X.
    """

    latent_dim: int | None = None
    _: KW_ONLY
    x_latent_dim: int | None = None
    categorical: Any = None
    ignore: Any = None
    backend: str = "auto"
    n_workers: int | None = None
    random_state: Any = None

    def fit(self, X: Any, Y: Any) -> Self:
        """Learn from paired rows. A vector is taken as one column.

        X may instead name columns of the table Y. Samples then have all of Y's columns.
        """
        return self._hold(fit_conditional_sampler(self, *with_conditions(self, X, Y)))

    def sample(
        self, x: Any, n: int = 1, *, independent: bool = False, random_state: Any = None
    ) -> Any:
        """n rows of Y given x, (n, d), of the type that `Sampler.sample` gives.

        For m rows of x, sample i is given row i mod m: together they are Y given that x is one of
        these, or is distributed as they are.
        """
        return self._fitted().shown(self._result.draw(n, random_state, x, independent))

    def encode(self, X: Any, Y: Any) -> np.ndarray:
        return self._fitted().encode(Y, X)

    def decode(self, X: Any, H: Any) -> Any:
        """A single row of X, or of H, serves every row of the other."""
        return self._fitted().shown(self._result.decode(H, X))
