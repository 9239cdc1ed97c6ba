"""A fitted sampler, conditional or not."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from raykern.columns.checks import as_columns, as_rows, draw_seed, require_option, require_width
from raykern.columns.conditions import condition_rows
from raykern.columns.layout import Layout
from raykern.columns.schema import Schema
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.files.frames import as_table, rows_as_table
from raykern.parallel.machine import require_memory
from raykern.transport.latents import normal_latents
from raykern.transport.quantiles import through_knots

NO_PREDICTIONS = "A sampler makes no predictions. Ask it for a sample, as :sample does."


@dataclass(frozen=True)
class FittedSampler(Handle):
    """Its models are "decoder" and "encoder", and "condition" if x has a latent of its own."""

    latent_dim: int
    layout: Layout | None  # of a mixed table
    conditions: Schema | None = None
    knots: tuple[np.ndarray, ...] = ()  # about the levels' means, if there are levels; then plain
    stream: Any = None  # of the draws that are given no `random_state`

    def require_outputs(self, outputs: Outputs) -> None:
        raise ValueError(NO_PREDICTIONS)

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        raise ValueError(NO_PREDICTIONS)

    def seeded(self, random_state: Any) -> Self:
        """The fit's own seed would draw the training latents again, so it gets another stream."""
        seed, fitted = draw_seed(random_state), self.models["decoder"].model.plan.local.seed
        return replace(self, stream=np.random.default_rng([seed, 0, 1] if seed == fitted else seed))

    def draw(self, n: int, random_state: Any, x: Any = None) -> np.ndarray:
        """The values of n new rows, in the sense of `Layout`."""
        require_option("n", n, count_from=1)
        width = self.latent_dim + self.models["decoder"].model.n_targets
        require_memory(24 * n * width, f"A sample of {n:,} rows", "Draw it in several calls.")
        stream = self.stream if random_state is None else self.seeded(random_state).stream
        given = self._given(x)
        latents = normal_latents(int(n), self.latent_dim, stream)
        values = self.decoded(np.hstack([given[np.arange(n) % len(given)], latents]))
        for step, knots in enumerate(self.knots):
            self.stretch(values, knots, about_levels=step + 1 < len(self.knots))
        return values

    def encode(self, Y: Any, X: Any = None) -> np.ndarray:
        if self.layout is not None:
            Y = self.layout.coordinates(as_table(Y, "Y") or rows_as_table(Y, "Y"))
        if self.conditions is None:
            return self.models["encoder"].predict(Y if self.layout else self.rows(Y))
        given, encoder = self._given(X), self.models["encoder"]
        rows = require_width(
            as_columns(Y, "Y", len(given)), "Y", encoder.model.n_columns - given.shape[1]
        )
        return encoder.predict(np.hstack([given, rows]))

    def decode(self, H: Any, X: Any = None) -> np.ndarray:
        given, latents = self._given(X), require_width(as_rows(H, "H"), "H", self.latent_dim)
        n = max(len(given), len(latents))
        if {len(given), len(latents)} - {1, n}:
            raise ValueError(f"X has {len(given)} rows and H has {len(latents)}; they must agree.")
        return self.decoded(
            np.hstack([np.broadcast_to(a, (n, a.shape[1])) for a in (given, latents)])
        )

    def decoded(self, inputs: np.ndarray) -> np.ndarray:
        """Between two levels there is no third, so levels are the nearest training row's."""
        decoder, layout = self.models["decoder"], self.layout
        values = decoder.predict(inputs)
        if layout is not None and layout.effects:
            values[:, layout.n_smooth :] = decoder.ensemble.nearest_targets(inputs)[
                :, layout.n_smooth :
            ]
            values += layout.level_effects(values)
        return values

    def numbers(self, values: np.ndarray, about_levels: bool) -> np.ndarray:
        """The values that may be interpolated, as they are or less their levels' means."""
        if self.layout is None:
            return values
        return (values - about_levels * self.layout.level_effects(values))[
            :, : self.layout.n_smooth
        ]

    def stretch(self, values: np.ndarray, knots: np.ndarray, about_levels: bool) -> None:
        source = self.numbers(values, about_levels)
        values[:, : source.shape[1]] += through_knots(source, knots) - source

    def table(self, values: np.ndarray) -> pa.Table:
        if self.layout is not None:
            return self.layout.table(values)
        return pa.table(list(values.T), self.target_names or list(map(str, range(len(values.T)))))

    def shown(self, values: np.ndarray) -> Any:
        """An array if that can hold the rows, and otherwise a pandas DataFrame."""
        if self.layout is None:
            return values
        frame = self.table(values).to_pandas(date_as_object=False)
        return frame.to_numpy(float, na_value=np.nan) if self.layout.is_numeric else frame

    def attributes(self) -> dict[str, Any]:
        return {"latent_dim_": self.latent_dim}

    def facts(self) -> dict[str, Any]:
        level_knots, knots = [None, None, *(knots.tolist() for knots in self.knots)][-2:]
        return {
            "latent_dim": self.latent_dim,
            "layout": self.layout and self.layout.to_json(),
            "conditions": self.conditions and self.conditions.to_json(),
            "knots": knots,
            "level_knots": level_knots,
        }

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        layout, conditions = facts.get("layout"), facts.get("conditions")
        return {
            "latent_dim": facts["latent_dim"],
            "layout": layout and Layout.from_json(layout),
            "conditions": conditions and Schema.from_json(conditions),
            "knots": tuple(np.array(facts[k]) for k in ("level_knots", "knots") if facts.get(k)),
        }

    def _given(self, X: Any) -> np.ndarray:
        """The decoder's inputs besides the latent: none, without conditions."""
        if self.conditions is None:
            return np.empty((1, 0))
        rows = condition_rows(self.conditions, X)
        return self.models["condition"].predict(rows) if "condition" in self.models else rows
