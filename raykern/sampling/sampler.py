"""A fitted sampler, conditional or not."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from raykern.columns import cells
from raykern.columns.checks import (
    as_columns,
    as_rows,
    draw_seed,
    require_flag,
    require_option,
    require_width,
)
from raykern.columns.conditions import condition_cells, condition_rows
from raykern.columns.header import Header
from raykern.columns.layout import Layout
from raykern.columns.schema import Schema
from raykern.data.inputs import Inputs
from raykern.files.frames import as_table, rows_as_table
from raykern.files.json_value import Json
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import Writer
from raykern.parallel.machine import require_memory
from raykern.sampling.conditioning import Conditioning
from raykern.sampling.decoding import Decoder
from raykern.sampling.inversion import inverted
from raykern.sampling.latents import uniforms
from raykern.sampling.rules import Rules
from raykern.sampling.triangular.mapping import TriangularMap
from raykern.store.arrays import ArraySource


@dataclass(frozen=True)
class FittedSampler:
    """Samples come from the triangular map, or where there is none, from the decoder."""

    inputs: Inputs
    maps: dict[str, HostedModel]  # "decoder", "encoder", and "condition" if x has its own latent
    target_names: list[str] | None
    latent_dim: int
    layout: Layout | None  # of a mixed table
    conditions: Schema | None = None
    header: Header | None = None  # if Y came as a table with names
    rules: Rules | None = None  # of the given cells, and then the drawn ones
    triangular: TriangularMap | None = None
    gains: np.ndarray | None = None  # these two are the `Decoder`'s
    knots: tuple[np.ndarray, ...] = ()
    conditioning: Conditioning | None = None
    stream: Any = None  # of the draws that are given no `random_state`

    @property
    def fits(self) -> list[HostedModel]:
        return list(self.maps.values())

    def lent(self, lend: Callable[[HostedModel], HostedModel]) -> Self:
        return replace(self, maps={name: lend(fit) for name, fit in self.maps.items()})

    def seeded(self, random_state: object) -> Self:
        """The fit's own seed would draw the training latents again, so it gets another stream."""
        seed, fitted = draw_seed(random_state), self.maps["decoder"].plan.local.seed
        return replace(self, stream=np.random.default_rng([seed, 0, 1] if seed == fitted else seed))

    @property
    def decoder(self) -> Decoder:
        parts = self.layout, self.gains, self.knots, self.conditioning
        return Decoder(self.maps["decoder"], self.latent_dim, *parts)

    def draw(
        self, n: int, random_state: object, x: object = None, independent: bool = False
    ) -> pa.Table:
        require_option("n", n, count_from=1)
        require_flag("independent", independent)
        width = self.latent_dim + self.maps["decoder"].model.n_targets
        require_memory(24 * n * width, f"A sample of {n:,} rows", "Draw it in several calls.")
        stream = self.stream if random_state is None else self.seeded(random_state).stream
        stated, inputs, given = (part[np.arange(n) % len(part)] for part in self.given(x))
        if self.triangular is not None:
            count = len(self.triangular.steps)
            drawn = self.triangular.draw(
                given, uniforms(int(n), count, stream, independent), stream
            )
        else:
            drawn = np.hstack([given, self.cells(self.decoder.draw(inputs, stream, independent))])
            drawn = drawn if self.rules is None else self.rules.kept(drawn, given.shape[1])
        table = self._table(drawn[:, given.shape[1] :], stated)
        return table if self.header is None else self.header.typed(table)

    def encode(self, Y: Any, X: object = None) -> np.ndarray:
        if self.conditions and self.header and (table := as_table(Y, "Y")):
            is_named = self.header.given or all(map(table.lookup, self._drawn_names))
            Y = cells.matrix(table, self._drawn_names) if is_named and not self.layout else Y
        if self.layout is not None:
            Y = self.layout.coordinates(as_table(Y, "Y") or rows_as_table(Y, "Y"))
        if self.conditions is None:
            return self.maps["encoder"].predict(Y if self.layout else self.inputs.rows(Y))
        given = self.given(X)[1]
        if (conditioning := self.conditioning) is None:
            width = (encoder := self.maps["encoder"]).model.n_columns - given.shape[1]
            rows = require_width(as_columns(Y, "Y", len(given)), "Y", width)
            return encoder.predict(np.hstack([given, rows]))
        if len(given) == 1 and np.ndim(Y) >= 1 + (len(conditioning.of_rows.center) > 1):
            given = given.repeat(len(Y), axis=0)
        rows = require_width(as_columns(Y, "Y", len(given)), "Y", len(conditioning.of_rows.center))
        inputs, residuals = conditioning.inputs(given), conditioning.residual_rows(given, rows)
        if conditioning.axes is not None:
            return conditioning.scores(residuals)
        latents = self.maps["encoder"].predict(np.hstack([inputs, residuals]))
        return (
            latents if self.layout else inverted(self.maps["decoder"], inputs, residuals, latents)
        )

    def decode(self, H: ArrayLike, X: object = None) -> pa.Table:
        stated, given, _ = self.given(X)
        latents = require_width(as_rows(H, "H"), "H", self.latent_dim)
        n = max(len(given), len(latents))
        if {len(given), len(latents)} - {1, n}:
            raise ValueError(f"X has {len(given)} rows and H has {len(latents)}; they must agree.")
        stated, *inputs = (np.broadcast_to(a, (n, a.shape[1])) for a in (stated, given, latents))
        return self._table(self.cells(self.decoder.decoded(*inputs)), stated)

    def given(self, X: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The conditions' cells, the decoder's inputs for them, and the cells that samples follow.

        With a latent of their own, the last two are that latent.
        """
        if self.conditions is None:
            return (none := np.empty((1, 0))), none, none
        rows = condition_rows(self.conditions, X)
        stated = condition_cells(self.conditions, rows)
        if "condition" in self.maps:
            return stated, (codes := self.maps["condition"].predict(rows)), codes
        return stated, rows, stated

    def cells(self, values: np.ndarray) -> np.ndarray:
        return values if self.layout is None else self.layout.cells(values)

    def shown(self, table: pa.Table) -> Any:
        """An array if that can hold the rows, and otherwise a pandas DataFrame."""
        if all(part is None or part.is_numeric for part in (self.layout, self.header)):
            columns = [cells.decoded(c).cast(pa.float64(), safe=False) for c in table.columns]
            return np.column_stack(columns)
        return table.to_pandas(date_as_object=False)

    @property
    def _drawn_names(self) -> list[str]:
        given = self.header.given if self.header else ()
        return [name for name in self.target_names or () if name not in given]

    def _table(self, drawn: np.ndarray, stated: np.ndarray) -> pa.Table:
        if self.layout is not None:
            table = self.layout.table(drawn)
        else:
            names = self._drawn_names or list(map(str, range(drawn.shape[1])))
            table = pa.table(list(drawn.T), names)
        return table if self.header is None else self.header.table(table, self.conditions, stated)

    def attributes(self) -> dict[str, object]:
        return {"latent_dim_": self.latent_dim}

    def save(self, folder: Writer) -> tuple[Json, Json]:
        if self.triangular is not None:
            folder.write("triangular", self.triangular.arrays())
        for name, arrays in self.conditioning.files().items() if self.conditioning else ():
            folder.write(name, arrays)
        return self._facts(), {name: fit.save(folder, name) for name, fit in self.maps.items()}

    def _facts(self) -> Json:
        level_knots, knots = [None, None, *(knots.tolist() for knots in self.knots)][-2:]
        return {
            "target_names": self.target_names,
            "latent_dim": self.latent_dim,
            "layout": self.layout and self.layout.to_json(),
            "conditions": self.conditions and self.conditions.to_json(),
            "knots": knots,
            "level_knots": level_knots,
            "gains": None if self.gains is None else self.gains.tolist(),
            "header": self.header and self.header.to_json(),
            "rules": self.rules and self.rules.to_json(),
            "triangular": self.triangular and self.triangular.to_json(),
            "cycles": [asdict(cycle) for cycle in self.triangular.cycles]
            if self.triangular
            else [],
        }

    @staticmethod
    def restored(
        inputs: Inputs, maps: dict[str, HostedModel], facts: Json, files: Mapping[str, ArraySource]
    ) -> "FittedSampler":
        layout, conditions = facts.get("layout"), facts.get("conditions")
        header, gains, steps = (facts.get(key) for key in ("header", "gains", "triangular"))
        rules = Rules.from_json(facts["rules"]) if facts.get("rules") else None
        return FittedSampler(
            inputs,
            maps,
            facts["target_names"],
            facts["latent_dim"],
            Layout.from_json(layout) if layout else None,
            Schema.from_json(conditions) if conditions else None,
            Header(**header) if header else None,
            rules,
            TriangularMap.restored(
                rules, steps, facts.get("cycles", []), files["triangular"].read()
            )
            if rules and steps
            else None,
            np.array(gains) if gains else None,
            tuple(np.array(facts[k]) for k in ("level_knots", "knots") if facts.get(k)),
            Conditioning.restored(files),
        )
