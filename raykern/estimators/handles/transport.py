"""A fitted transport map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.columns import cells
from raykern.columns.checks import as_rows, draw_seed, require_option, require_width
from raykern.columns.weights import cloud_weights
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.inputs import Inputs, public_name
from raykern.files.frames import as_table, target_names
from raykern.parallel.backend import Backend
from raykern.search.simplex import Pairs
from raykern.transport.maps import coupled, matched_halves, smoothed_map
from raykern.transport.matcher import Matcher


@dataclass(frozen=True)
class FittedMap(Handle):
    """Its models are "forward" and "inverse"."""

    cost: float

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        return (self.models["forward"].model.n_targets,)

    def model_inputs(self) -> list[tuple[Any, Any]]:
        return [(slice(None), self.models["forward"])]

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        self.require_outputs(outputs)
        return {"predictions": self.models["forward"].predict(rows)}

    def carried_back(self, W: Any) -> np.ndarray:
        table, names, inverse = as_table(W, "W"), self.target_names, self.models["inverse"]
        if table is not None and table.named and names and set(names) <= set(table.names):
            W = cells.matrix(table, names)
        return inverse.predict(require_width(as_rows(W, "W"), "W", inverse.model.n_columns))

    def output_names(self, input_names: Any) -> list[str]:
        if input_names is not None:  # scikit-learn's checks expect these words
            if self.inputs.names is not None and list(input_names) != self.inputs.names:
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_names) != self.inputs.count:
                raise ValueError(f"input_features should have length equal to {self.inputs.count}.")
        count = self.models["forward"].model.n_targets
        return self.target_names or [f"transportmap{j}" for j in range(count)]

    def attributes(self) -> dict[str, Any]:
        return {"cost_": self.cost}

    def facts(self) -> dict[str, Any]:
        return {"cost": self.cost}

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        return {"cost": facts["cost"]}


def fit_map(
    estimator: Any, X: Any, Y: Any, sample_weight: Any = None, target_weight: Any = None
) -> tuple[FittedMap, Pairs]:
    """The map, and the plan that it follows."""
    require_option("alpha", alpha := estimator.alpha, ["auto"], number_from=0)
    inputs, source = Inputs.of_array(public_name(estimator), X)
    source, target = as_rows(source, "X"), as_rows(Y, "Y")
    a = cloud_weights(sample_weight, "sample_weight", source, "X")
    b = cloud_weights(target_weight, "target_weight", target, "Y")
    backend = Backend(estimator.backend, estimator.n_workers)
    matcher = Matcher(estimator.method, backend, draw_seed(estimator.random_state))
    with matcher.workers(max(len(source), len(target))):  # which the regressions then share
        plan, cost = coupled(matcher, source, target, a, b)
        halves = matched_halves(matcher, source, target, a, b) if alpha == "auto" else []
        back = Pairs(plan.columns, plan.rows, plan.values), [half[::-1] for half in halves]
        models = {
            "forward": smoothed_map(matcher, (source, target), plan, halves, alpha),
            "inverse": smoothed_map(matcher, (target, source), *back, alpha),
        }
    return FittedMap(inputs, models, target_names(Y), cost), plan
