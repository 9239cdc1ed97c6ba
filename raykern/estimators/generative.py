"""What both samplers share: latents, and rows that may be of a mixed table."""

from typing import Any

import numpy as np
import pyarrow as pa
from sklearn.utils.validation import check_is_fitted

from raykern.columns import cells
from raykern.columns.checks import as_rows, require_option
from raykern.columns.kinds import ColumnOptions
from raykern.columns.layout import Layout
from raykern.estimators.maps import MapEstimator, require_width
from raykern.estimators.seeds import draw_seed
from raykern.files.frames import as_table, rows_as_table, target_names
from raykern.parallel.machine import require_memory
from raykern.transport.latents import normal_latents


class Generative(MapEstimator):
    """An estimator with a "decoder" and an "encoder"."""

    latent_dim_: int
    _target_names: list[str] | None
    _layout: Layout | None

    def _latents(self, n: int, random_state: Any) -> np.ndarray:
        """Without a `random_state`, calls continue one stream that the estimator's own began."""
        check_is_fitted(self)
        require_option("n", n, count_from=1)
        width = self.latent_dim_ + self._residents["decoder"].model.n_targets
        require_memory(24 * n * width, f"A sample of {n:,} rows", "Draw it in several calls.")
        rng = self._rng if random_state is None else self._stream(random_state)
        return normal_latents(int(n), self.latent_dim_, rng)

    def _stream(self, random_state: Any) -> np.random.Generator:
        seed, fitted = draw_seed(random_state), self._residents["decoder"].model.plan.local.seed
        return np.random.default_rng([seed, 0, 1] if seed == fitted else seed)

    def _checked_latents(self, H: Any) -> np.ndarray:
        check_is_fitted(self)
        return require_width(as_rows(H, "H"), "H", self.latent_dim_)

    def _learn_layout(self, Y: Any, choices: ColumnOptions) -> tuple[Any, Any]:
        """Y's coordinates and its values: see `Layout`. Rows of numbers are both, unchecked."""
        table = as_table(Y, "Y")
        self._layout = None if table is None else Layout.fitted(table, choices)
        if table is None:
            self._target_names = target_names(Y)
            return Y, Y
        used = [column.name for column in self._layout.schema.used] if self._layout else table.names
        self._target_names = used if table.named else None
        if self._layout is None:
            return (cells.matrix(table, used),) * 2
        return self._layout.coordinates(table), self._layout.values(table)

    def _coordinates(self, Y: Any) -> Any:
        """Y as the encoder takes it. Without a layout that is Y itself, unchecked."""
        if self._layout is None:
            return Y
        return self._layout.coordinates(as_table(Y, "Y") or rows_as_table(Y, "Y"))

    def _decoded(self, inputs: np.ndarray) -> np.ndarray:
        """Between two levels there is no third, so levels are the nearest training row's."""
        values = self._apply("decoder", inputs)
        if self._layout is not None and self._layout.effects:
            nearest, smooth = (
                self._residents["decoder"].ensemble.nearest_targets(inputs),
                self._layout.n_smooth,
            )
            values[:, smooth:] = nearest[:, smooth:]
            values += self._layout.level_effects(values)
        return values

    def _decoder_targets(self, values: np.ndarray) -> np.ndarray:
        """Numbers are interpolated about their levels' means, and so agree with those levels."""
        return values - self._layout.level_effects(values) if self._layout else values

    def _table(self, values: np.ndarray) -> pa.Table:
        if self._layout is not None:
            return self._layout.table(values)
        return pa.table(list(values.T), self._target_names or list(map(str, range(len(values.T)))))

    def _shown(self, values: np.ndarray) -> Any:
        """An array if that can hold the rows, and otherwise a pandas DataFrame."""
        if self._layout is None:
            return values
        frame = self._table(values).to_pandas(date_as_object=False)
        return frame.to_numpy(float, na_value=np.nan) if self._layout.is_numeric else frame

    def _facts(self) -> dict[str, Any]:
        return {
            "target_names": self._target_names,
            "latent_dim": self.latent_dim_,
            "layout": self._layout and self._layout.to_json(),
        }

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self.latent_dim_ = facts["target_names"], facts["latent_dim"]
        self._layout = Layout.from_json(facts["layout"]) if facts.get("layout") else None
        self._rng = self._stream(self.random_state)
