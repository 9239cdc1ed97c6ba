"""New rows like the old: the paper's Algorithm 4."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from raykern.estimators.mixin import FittedMixin
from raykern.sampling.fitting import fit_sampler
from raykern.sampling.options import with_options


@dataclass(eq=False, repr=False)
class Sampler(FittedMixin, BaseEstimator):
    """New rows like those of a table, and a code for each row.

    `sample` draws each column given those before it. `encode` and `decode` are a continuous map
    between the rows and a normal latent, which is exact at the training rows. Samples carry no
    guarantee of privacy, and a saved sampler holds the training rows.

    Parameters
    ----------
    latent_dim : by default the data's dimension, or 8 beyond 32 columns. If you give one below the
        number of columns, samples are decoded latents, and lie closer to the training rows.
    categorical, ignore, backend, n_workers, random_state : as for `MultiscaleRegressor`.
    """

    latent_dim: int | None = None
    _: KW_ONLY
    categorical: Any = None
    ignore: Any = None
    backend: str = "auto"
    n_workers: int | None = None
    random_state: Any = None

    def fit(self, Y: Any, y: None = None) -> Self:
        """Learn the rows of Y (n, d): numbers, or any table that a regressor takes."""
        return self._hold(fit_sampler(self, *with_options(self, Y)))

    def sample(self, n: int = 1, *, independent: bool = False, random_state: Any = None) -> Any:
        """n new rows, (n, d): an array, or a pandas DataFrame if Y had categories or dates.

        Each column keeps its range, resolution, point masses and share of missing values, and any
        order with another column. The rows of one call are spread more evenly than chance would,
        unless they are `independent`, as the steps of a path must be. Without a `random_state`,
        calls continue one stream that the estimator began.
        """
        return self._fitted().shown(self._result.draw(n, random_state, None, independent))

    def encode(self, Y: Any) -> np.ndarray:
        return self._fitted().encode(Y)

    def decode(self, H: Any) -> Any:
        return self._fitted().shown(self._result.decode(H))
