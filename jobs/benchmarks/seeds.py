"""Default fits over several seeds, and how well their own validation foretold their test error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jobs.benchmarks.harness import timed


@dataclass(frozen=True)
class Score:
    """The RMSE or the log loss of one fit."""

    error: float
    seconds: float  # to fit and predict
    standard_error: float
    validation: float  # NaN for a peer


def scored(model: Any, X: Any, y: Any, X_test: Any, y_test: Any) -> Score:
    seconds, truth = timed(model.fit, X, y)[1], np.ravel(y_test)
    classes, own = getattr(model, "classes_", []), getattr(model, "validation_", {})
    if len(classes):
        chances, predicting = timed(model.predict_proba, X_test)
        losses = -np.log(chances[np.arange(len(truth)), np.searchsorted(classes, truth)])
        error, slope = losses.mean(), 1.0
    else:
        found, predicting = timed(model.predict, X_test)
        losses = (np.ravel(found) - truth) ** 2
        error = np.sqrt(losses.mean())
        slope = 0.5 / error
    noise = slope * losses.std() * np.sqrt(1 / len(truth) + 1 / own.get("n_rows", np.inf))
    return Score(error, seconds + predicting, noise, own.get("log_loss", own.get("rmse", np.nan)))


def spread(scores: list[Score]) -> str:
    errors = [score.error for score in scores]
    seconds = np.median([score.seconds for score in scores])
    least, median, most = np.quantile(errors, [0, 0.5, 1])
    return f"{least:.4g} to {most:.4g}, median {median:.4g}, in {seconds:.1f} s"


def worst_against(scores: list[Score], peer: Score) -> str:
    worst = max(score.error for score in scores)
    return f"{worst / peer.error:.3f} (it has {peer.error:.4g} in {peer.seconds:.1f} s)"


def foretold(scores: list[Score]) -> str:
    """Of the seed whose validation is farthest out. The standard error is the difference's."""
    worst = max(scores, key=lambda score: abs(score.validation / score.error - 1))
    apart = worst.validation - worst.error
    return f"{apart / worst.error:+.0%}, {abs(apart) / worst.standard_error:.1f} standard errors"
