"""New rows like the old: the paper's Algorithm 4."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.estimators.inputs import feature_rows, target_names
from raykern.estimators.latents import column_units, latent_width, matched_latents, normal_latents
from raykern.estimators.maps import MapEstimator, require_width, rough_kernel
from raykern.estimators.seeds import draw_seed
from raykern.kernels.checks import as_rows, require_option
from raykern.kernels.machine import require_memory
from raykern.solvers.quantiles import quantile_knots, through_knots
from raykern.transport.smoothing import MOST_AXES


class Generative(MapEstimator):
    """An estimator with a "decoder" and an "encoder"."""

    latent_dim_: int
    _target_names: list[str] | None

    def _latents(self, n: int, random_state: Any) -> np.ndarray:
        """Without a `random_state`, calls continue one stream that the estimator's own began."""
        check_is_fitted(self)
        require_option("n", n, count_from=1)
        width = self.latent_dim_ + len(self._residents["decoder"].model.coarse.offset)
        require_memory(24 * n * width, f"A sample of {n:,} rows", "Draw it in several calls.")
        rng = self._rng if random_state is None else np.random.default_rng(draw_seed(random_state))
        return normal_latents(int(n), self.latent_dim_, rng)

    def _checked_latents(self, H: Any) -> np.ndarray:
        check_is_fitted(self)
        return require_width(as_rows(H, "H"), "H", self.latent_dim_)

    def _facts(self) -> dict[str, Any]:
        return {"target_names": self._target_names, "latent_dim": self.latent_dim_}

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self.latent_dim_ = facts["target_names"], facts["latent_dim"]
        self._rng = np.random.default_rng(draw_seed(self.random_state))


class Sampler(Generative):
    """A continuous map from a normal latent to the data, which decodes each training latent to
    its row exactly. Samples can lie close to training rows: they are not anonymous.

    Parameters
    ----------
    latent_dim : by default the data's dimension, or 8 beyond 32 columns. A lower one stays
        closer to the training rows.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.
    """

    _knots: np.ndarray | None

    def __init__(
        self,
        latent_dim: int | None = None,
        *,
        backend: str = "auto",
        n_workers: int | None = None,
        random_state: Any = None,
    ):
        self.latent_dim = latent_dim
        self.backend = backend
        self.n_workers = n_workers
        self.random_state = random_state

    def fit(self, Y: Any, y: None = None) -> Self:
        """Learn the rows of Y (n, d)."""
        return self._fit_or_keep(Y, None)

    def sample(self, n: int = 1, *, random_state: Any = None) -> np.ndarray:
        """n new rows, (n, d). Those of one call are spread more evenly than independent draws.

        They are decoded normal latents. Interpolation narrows each column a little, so up to 32
        columns a monotone map then gives each the data's own quantiles.
        """
        rows = self.decode(self._latents(n, random_state))
        return rows if self._knots is None else through_knots(rows, self._knots)

    def encode(self, Y: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._apply("encoder", feature_rows(self, Y, reset=False))

    def decode(self, H: Any) -> np.ndarray:
        return self._apply("decoder", self._checked_latents(H))

    def _fit(self, Y: Any, _: None) -> None:
        rows = as_rows(feature_rows(self, Y, reset=True), "Y")
        self.latent_dim_, units = latent_width(self.latent_dim, rows.shape[1]), column_units(rows)
        self._target_names = target_names(Y)
        with self._matcher("auto", len(rows)) as matcher:
            self._rng = np.random.default_rng(matcher.seed)
            latents = matched_latents(rows / units, self.latent_dim_, matcher, self._rng)
            self._residents = {
                "decoder": self._regress(matcher, latents, rows, rough_kernel(latents)),
                "encoder": self._regress(matcher, rows, latents, rough_kernel(rows, units)),
            }
        self._knots = None
        if rows.shape[1] <= MOST_AXES:
            drawn = self.decode(normal_latents(1 << 14, self.latent_dim_, self._rng))
            self._knots = quantile_knots(drawn, rows)

    def _facts(self) -> dict[str, Any]:
        return {**super()._facts(), "knots": None if self._knots is None else self._knots.tolist()}

    def _restore(self, facts: dict[str, Any]) -> None:
        super()._restore(facts)
        self._knots = None if facts["knots"] is None else np.array(facts["knots"])
