"""A fitted transport map."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns import cells
from raykern.columns.checks import as_rows, require_option, require_width
from raykern.columns.weights import cloud_weights
from raykern.data.inputs import Inputs
from raykern.data.target import Target
from raykern.files.frames import as_table, target_names
from raykern.files.json_value import Json
from raykern.models.kernel import KernelModel
from raykern.models.model import KernelFit
from raykern.models.predictor import Predictor
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import Writer
from raykern.search.simplex import Pairs
from raykern.transport.instance import require_mass
from raykern.transport.maps import coupled, matched_halves, smoothed_map
from raykern.transport.matcher import Matcher


@dataclass(frozen=True)
class FittedMap:
    forward: Predictor
    inverse: HostedModel
    cost: float

    @property
    def inputs(self) -> Inputs:
        return self.forward.inputs

    @property
    def fits(self) -> list[KernelFit]:
        return [*self.forward.fits, self.inverse]

    def carried_back(self, W: ArrayLike) -> np.ndarray:
        table, names = as_table(W, "W"), self.forward.target.names
        if table is not None and table.named and names and set(names) <= set(table.names):
            W = cells.matrix(table, names)
        return self.inverse.predict(
            require_width(as_rows(W, "W"), "W", self.inverse.model.n_columns)
        )

    def output_names(self, input_names: Sequence[str] | None) -> list[str]:
        if input_names is not None:  # scikit-learn's checks expect these words
            if self.inputs.names is not None and list(input_names) != self.inputs.names:
                raise ValueError("input_features is not equal to feature_names_in_.")
            if len(input_names) != self.inputs.count:
                raise ValueError(f"input_features should have length equal to {self.inputs.count}.")
        count = self.forward.model.n_targets
        return self.forward.target.names or [f"transportmap{j}" for j in range(count)]

    def attributes(self) -> dict[str, object]:
        return {"cost_": self.cost}

    def save(self, folder: Writer) -> tuple[Json, Json]:
        facts, models = self.forward.save(folder)
        return facts | {"cost": self.cost}, models | {
            "inverse": self.inverse.save(folder, "inverse")
        }


def fit_map(
    X: ArrayLike,
    Y: ArrayLike,
    sample_weight: ArrayLike | None,
    target_weight: ArrayLike | None,
    matcher: Matcher,
    alpha: float | str,
    mass: float | None = None,
) -> tuple[FittedMap, Pairs]:
    """The map, and the plan that it follows."""
    require_option("alpha", alpha, ["auto"], number_from=0)
    require_mass(mass)
    inputs, source = Inputs.of_array("TransportMap", X)
    source, target = as_rows(source, "X"), as_rows(Y, "Y")
    a = cloud_weights(sample_weight, "sample_weight", source, "X")
    b = cloud_weights(target_weight, "target_weight", target, "Y")
    with matcher.workers(max(len(source), len(target))):  # which the regressions then share
        plan, cost = coupled(matcher, source, target, a, b, mass)
        if mass is not None:
            a, b = (np.bincount(ends, plan.values, len(w)) for ends, w in zip(plan, (a, b)))
        halves = matched_halves(matcher, source, target, a, b) if alpha == "auto" else []
        back = Pairs(plan.columns, plan.rows, plan.values), [half[::-1] for half in halves]
        forward = smoothed_map(matcher, (source, target), plan, halves, alpha)
        inverse = smoothed_map(matcher, (target, source), *back, alpha)
    predictor = Predictor(inputs, Target(target_names(Y)), KernelModel(forward))
    return FittedMap(predictor, inverse, cost), plan
