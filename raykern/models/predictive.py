"""A regressor's answers that follow from its targets' distributions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.calibration.distribution import Distribution, Distributions
from raykern.models.model import Answers, Model, Outputs

# Of the targets' deviation. A prediction so little beyond an end is on it, and keeps its slope.
ROUNDING = 1e-4


@dataclass(frozen=True)
class Predictive:
    """Its arrays are (n, t, ...)."""

    distributions: Distributions
    tolerances: np.ndarray

    @staticmethod
    def of(model: Model) -> "Predictive":
        distributions = model.distributions or (Distribution(),) * model.n_targets
        return Predictive(distributions, ROUNDING * np.array(model.scores.get("trivial_rmse", 0)))

    @cached_property
    def _ends(self) -> np.ndarray | None:
        ends = np.array([each.support.bounds for each in self.distributions]).T
        return ends if np.isfinite(ends).any() else None

    def within_ends(self, answers: Answers) -> Answers:
        if self._ends is None:
            return answers
        (low, high), free = self._ends, answers["predictions"]
        kept = {"predictions": np.minimum(np.maximum(free, low), high)}
        if "samples" in answers:
            kept["samples"] = np.clip(answers["samples"], low[:, None], high[:, None])
        if "gradient" in answers:
            moves = np.abs(kept["predictions"] - free) <= self.tolerances
            kept["gradient"] = answers["gradient"] * moves[:, :, None]
        return answers | kept

    def answers(self, means: np.ndarray, stds: np.ndarray, wanted: Outputs) -> Answers:
        answers, levels = {}, np.array(wanted.quantiles)
        if wanted.quantiles:
            columns = zip(self.distributions, means.T, stds.T)
            answers["quantiles"] = np.stack([d.quantiles(m, s, levels) for d, m, s in columns], 1)
        if wanted.above is not None:
            answers["above"] = 1 - self.cdf(means, stds, np.full(means.shape, wanted.above))
        return answers

    def cdf(self, means: np.ndarray, stds: np.ndarray, values: np.ndarray) -> np.ndarray:
        columns = zip(self.distributions, means.T, stds.T, values.T)
        return np.column_stack([each.cdf(*rows) for each, *rows in columns])
