"""New rows like the old: the paper's Algorithm 4."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.columns.checks import as_rows
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.estimators.generative import Generative
from raykern.estimators.inputs import array_rows, query_rows, record_columns
from raykern.estimators.maps import rough_kernel
from raykern.transport.latents import column_units, latent_width, matched_latents, normal_latents
from raykern.transport.quantiles import quantile_knots, through_knots
from raykern.transport.smoothing import MOST_AXES


class Sampler(Generative):
    """A continuous map from a normal latent to the data, which decodes each training latent to
    its row exactly. Samples can lie close to training rows: they are not anonymous.

    Parameters
    ----------
    latent_dim : by default the data's dimension, or 8 beyond 32 columns. A lower one stays
        closer to the training rows.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.
    """

    _knots: list[np.ndarray]  # for the numbers about their levels' means, if any; then as they are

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
        """Learn the rows of Y (n, d): numbers, or a table with categories, dates and gaps too."""
        return self._fit_or_keep(Y, None)

    def sample(self, n: int = 1, *, random_state: Any = None) -> Any:
        """n new rows, (n, d): an array, or a pandas DataFrame if Y had categories or dates.

        They are decoded normal latents, and those of one call are spread more evenly than
        independent draws. Interpolation narrows each column a little, so up to 32 columns a
        monotone map then gives each the data's own quantiles.
        """
        return self._shown(self._draw(n, random_state))

    def encode(self, Y: Any) -> np.ndarray:
        check_is_fitted(self)
        rows = self._coordinates(Y) if self._layout else query_rows(self, Y)
        return self._apply("encoder", rows)

    def decode(self, H: Any) -> Any:
        return self._shown(self._decoded(self._checked_latents(H)))

    def _draw(self, n: int, random_state: Any) -> np.ndarray:
        values = self._decoded(self._latents(n, random_state))
        for step, knots in enumerate(self._knots):
            self._stretch(values, knots, about_levels=step + 1 < len(self._knots))
        return values

    def _stretch(self, values: np.ndarray, knots: np.ndarray, about_levels: bool) -> None:
        source = self._numbers(values, about_levels)
        values[:, : self._n_smooth] += through_knots(source, knots) - source

    def _numbers(self, values: np.ndarray, about_levels: bool) -> np.ndarray:
        return (self._decoder_targets(values) if about_levels else values)[:, : self._n_smooth]

    @property
    def _n_smooth(self) -> int:
        return self._layout.n_smooth if self._layout else self.n_features_in_

    def _fit(self, Y: Any, _: None, choices: ColumnOptions = GUESS_COLUMNS) -> None:
        rows, values = self._learn_layout(Y, choices)
        if self._layout is None:
            rows = values = as_rows(array_rows(self, rows, reset=True), "Y")
        count = len(self._layout.types) if self._layout else rows.shape[1]
        record_columns(self, self._target_names or [""] * count, bool(self._target_names))
        self.latent_dim_ = latent_width(self.latent_dim, count)
        units = 1.0 if self._layout else column_units(rows)
        with self._matcher("auto", len(rows)) as matcher:
            self._rng = np.random.default_rng(matcher.seed)
            latents = matched_latents(rows / units, self.latent_dim_, matcher, self._rng)
            self._residents = {
                "decoder": self._regress(
                    matcher, latents, self._decoder_targets(values), rough_kernel(latents)
                ),
                "encoder": self._regress(matcher, rows, latents, rough_kernel(rows, units)),
            }
        self._knots = []
        if 0 < self._n_smooth <= MOST_AXES:
            drawn = self._decoded(normal_latents(1 << 14, self.latent_dim_, self._rng))
            for about_levels in [True, False] if self._layout else [False]:
                pair = (self._numbers(rows, about_levels) for rows in (drawn, values))
                self._knots.append(quantile_knots(*pair))
                self._stretch(drawn, self._knots[-1], about_levels)
        self._rng = self._stream(matcher.seed)

    def _facts(self) -> dict[str, Any]:
        level_knots, knots = [None, None, *(knots.tolist() for knots in self._knots)][-2:]
        return {**super()._facts(), "knots": knots, "level_knots": level_knots}

    def _restore(self, facts: dict[str, Any]) -> None:
        super()._restore(facts)
        self._knots = [np.array(facts[key]) for key in ("level_knots", "knots") if facts.get(key)]
