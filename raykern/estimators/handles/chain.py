"""A fitted chain: the sum of its stages' models, each on the coordinates of its own columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.targets import Numbers
from raykern.kernels.ranges import Ranges
from raykern.multiscale.hosted import tuned_of


@dataclass(frozen=True)
class FittedChain(Handle):
    """Of the stages that are raykern's own. The models are named "stage0" and so on."""

    stages: list[dict[str, Any]]  # the `name`, and the positions of the `columns`
    flat: bool  # whether y was a vector
    held_out: dict[str, Any]  # scores

    @property
    def spare_columns(self) -> list[str]:
        return self.target_names or []

    @cached_property
    def _coordinates(self) -> list[np.ndarray]:
        return [self.inputs.coordinates_of(stage["columns"]) for stage in self.stages]

    def model_inputs(self) -> list[tuple[Any, Any]]:
        return [(at, self.models[f"stage{i}"]) for i, at in enumerate(self._coordinates)]

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return () if self.flat else (len(self.held_out["rmse"]),)

    @cached_property
    def ranges(self) -> list[Ranges]:
        """A column has its range in the first stage that takes it."""
        low, high = np.outer([-np.inf, np.inf], np.ones(len(self.inputs.owners)))
        for at, model in reversed(self.model_inputs()):
            if own := tuned_of(model).scaling.ranges:
                low[at], high[at] = own.low, own.high
        return [Ranges(low, high)]

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        self.require_outputs(outputs)
        total = np.zeros((len(rows), len(self.held_out["rmse"])))
        for at, model in self.model_inputs():
            total += model.predict(rows.take(at, axis=1))
        return {"predictions": Numbers(self.flat).shaped(total)}

    def attributes(self) -> dict[str, Any]:
        return {"validation_": Numbers(self.flat).shown(self.held_out)}

    def facts(self) -> dict[str, Any]:
        return {"stages": self.stages, "flat": self.flat, "held_out": self.held_out}

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        return {name: facts[name] for name in ("stages", "flat", "held_out")}
