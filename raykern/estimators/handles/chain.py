"""A fitted chain: the sum of its stages' models, each on the coordinates of its own columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.targets import Numbers
from raykern.files.table import Table, row_number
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

    @property
    def _in_order(self) -> list[Any]:
        return [self.models[f"stage{i}"] for i in range(len(self.stages))]

    def rows(self, X: Any, aside: Sequence[str] = ()) -> np.ndarray:
        rows, where = super().rows(X, aside), X.where if isinstance(X, Table) else row_number
        for stage, at, model in zip(self.stages, self._coordinates, self._in_order):
            inputs = self.inputs.narrowed(stage["columns"])
            inputs.warn_of_far_cells(rows[:, at], tuned_of(model).scaling.ranges, where)
        return rows

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        self.require_outputs(outputs)
        total = np.zeros((len(rows), len(self.held_out["rmse"])))
        for at, model in zip(self._coordinates, self._in_order):
            total += model.predict(rows.take(at, axis=1))
        return {"predictions": Numbers(self.flat).shaped(total)}

    def attributes(self) -> dict[str, Any]:
        return {"validation_": Numbers(self.flat).shown(self.held_out)}

    def facts(self) -> dict[str, Any]:
        return {"stages": self.stages, "flat": self.flat, "held_out": self.held_out}

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        return {name: facts[name] for name in ("stages", "flat", "held_out")}
