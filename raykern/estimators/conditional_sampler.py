"""Y given X = x."""

from dataclasses import asdict
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.columns.checks import as_columns
from raykern.columns.conditions import Conditions
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.estimators.generative import Generative
from raykern.estimators.maps import require_width, rough_kernel
from raykern.transport.latents import (
    column_units,
    conditional_latents,
    latent_width,
    matched_latents,
)


class ConditionalSampler(Generative):
    """A decoder (x, h) ↦ y whose latent h is normal whatever x is.

    To edit a row, keep its latent and change its attributes: `decode(new_x, encode(x, y))`.
    Columns of X may be numbers or text labels.

    Parameters
    ----------
    latent_dim : of h, as for `Sampler`.
    x_latent_dim : if given, x is first encoded in this many dimensions, which suits a wide X.
    backend, n_workers, random_state : as for `MultiscaleRegressor`.
    """

    def __init__(
        self,
        latent_dim: int | None = None,
        *,
        x_latent_dim: int | None = None,
        backend: str = "auto",
        n_workers: int | None = None,
        random_state: Any = None,
    ):
        self.latent_dim = latent_dim
        self.x_latent_dim = x_latent_dim
        self.backend = backend
        self.n_workers = n_workers
        self.random_state = random_state

    def fit(self, X: Any, Y: Any) -> Self:
        """Learn from paired rows. A vector is taken as one column."""
        return self._fit_or_keep(X, Y)

    def sample(self, x: Any, n: int = 1, *, random_state: Any = None) -> Any:
        """n rows of Y given x, (n, d), of the type that `Sampler.sample` gives.

        For m rows of x, sample i is given row i mod m: together they are Y given that x is one of
        these, or is distributed as they are.
        """
        return self._shown(self._draw(x, n, random_state))

    def encode(self, X: Any, Y: Any) -> np.ndarray:
        given = self._given(X)
        width = self._residents["encoder"].model.n_columns - given.shape[1]
        rows = require_width(as_columns(self._coordinates(Y), "Y", len(given)), "Y", width)
        return self._apply("encoder", np.hstack([given, rows]))

    def decode(self, X: Any, H: Any) -> Any:
        """A single row of X, or of H, serves every row of the other."""
        given, latents = self._given(X), self._checked_latents(H)
        n = max(len(given), len(latents))
        if {len(given), len(latents)} - {1, n}:
            raise ValueError(f"X has {len(given)} rows and H has {len(latents)}; they must agree.")
        both = [np.broadcast_to(rows, (n, rows.shape[1])) for rows in (given, latents)]
        return self._shown(self._decoded(np.hstack(both)))

    def _draw(self, x: Any, n: int, random_state: Any) -> np.ndarray:
        latents, given = self._latents(n, random_state), self._given(x)
        return self._decoded(np.hstack([given[np.arange(n) % len(given)], latents]))

    def _given(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        rows = self._conditions(X)
        return self._apply("condition", rows) if "condition" in self._residents else rows

    def _fit(self, X: Any, Y: Any, choices: ColumnOptions = GUESS_COLUMNS) -> None:
        self._conditions = Conditions.of(X)
        self.n_features_in_, given = len(self._conditions.levels), self._conditions(X)
        rows, values = (as_columns(A, "Y", len(given)) for A in self._learn_layout(Y, choices))
        count, residents = len(self._layout.types) if self._layout else rows.shape[1], {}
        self.latent_dim_ = width = latent_width(self.latent_dim, count)
        x_width = latent_width(self.x_latent_dim, given.shape[1], "x_latent_dim")
        with self._matcher("auto", len(rows)) as matcher:
            self._rng = rng = np.random.default_rng(matcher.seed)
            if self.x_latent_dim is not None:
                units = column_units(given)
                codes = matched_latents(given / units, x_width, matcher, rng)
                encoder = self._regress(matcher, given, codes, rough_kernel(given, units))
                residents["condition"], given = encoder, encoder.ensemble.predict(given)
            x_units = column_units(given)
            y_units = np.ones(rows.shape[1]) if self._layout else column_units(rows)
            latents, unit = conditional_latents(
                given / x_units, rows / y_units, width, matcher, rng
            )
            pairs = {
                "decoder": (latents, np.ones(width), self._decoder_targets(values)),
                "encoder": (rows, y_units, latents),
            }
            for name, (source, units, target) in pairs.items():
                joint = np.hstack([given, source])
                kernel = rough_kernel(joint, np.concatenate([unit * x_units, units]))
                residents[name] = self._regress(matcher, joint, target, kernel)
        self._residents = dict(sorted(residents.items(), key=lambda item: item[0] != "decoder"))
        self._rng = self._stream(matcher.seed)

    def _facts(self) -> dict[str, Any]:
        return {**super()._facts(), "conditions": asdict(self._conditions)}

    def _restore(self, facts: dict[str, Any]) -> None:
        super()._restore(facts)
        self._conditions = Conditions(**facts["conditions"])
