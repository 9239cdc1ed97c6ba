"""How well a regressor's distributions hold on rows with true values."""

from dataclasses import dataclass

import numpy as np

from raykern.calibration.distribution import Distribution
from raykern.calibration.error_quantiles import quantile_scores
from raykern.models.model import Answers
from raykern.models.predictor import Predictor

TITLES = "crps", "share below the 2.5% quantile", "share above the 97.5% quantile"


@dataclass(frozen=True)
class Forecasts:
    """By a target's name: its distribution, and its true values, predictions and `std`."""

    targets: dict[str, tuple[Distribution, np.ndarray]]

    @staticmethod
    def of(model: Predictor, answers: Answers, truth: np.ndarray, names: list[str]) -> "Forecasts":
        columns = truth, answers["predictions"], answers["std"]
        each = np.stack([values.reshape(len(truth), -1).T for values in columns], axis=1)
        known = (rows[:, ~np.isnan(rows[0])] for rows in each)
        triples = zip(names, model.predictive.distributions, known)
        return Forecasts({name: (shape, rows) for name, shape, rows in triples if rows.size})

    def scores(self) -> dict[str, float]:
        return {
            title + f" of {name}" * (len(self.targets) > 1): float(score)
            for name, (shape, rows) in self.targets.items()
            for title, score in zip(TITLES, quantile_scores(shape, *rows).mean(axis=0))
        }

    def ranks(self) -> dict[str, np.ndarray]:
        """The level of each true value in its distribution. On a mass it is drawn from the levels
        that share the value, so that those of a true distribution are uniform."""
        rng, ranks = np.random.default_rng(0), {}
        for name, (shape, (truth, means, stds)) in self.targets.items():
            below, upto = (shape.cdf(means, stds, v) for v in (np.nextafter(truth, -np.inf), truth))
            ranks[name] = below + rng.random(len(truth)) * (upto - below)
        return ranks
