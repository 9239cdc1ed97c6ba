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
    least, median, most = np.quantile(errors, [0, 0.5, 1])
    return f"{least:.4g} to {most:.4g}, median {median:.4g}, in {median_seconds(scores):.1f} s"


def median_seconds(scores: list[Score]) -> float:
    return float(np.median([score.seconds for score in scores]))


def worst_against(scores: list[Score], peer: list[Score]) -> str:
    """Our worst error over the peer's, and the median times."""
    worst, error = max(score.error for score in scores), np.median([s.error for s in peer])
    seconds = median_seconds(peer)
    theirs = f"it has {error:.4g} in {seconds:.2f} s"
    return f"error {worst / error:.3f}×, time {median_seconds(scores) / seconds:.2f}× ({theirs})"


def foretold(scores: list[Score]) -> str:
    """Of the seed whose validation is farthest out. The standard error is the difference's."""
    worst = max(scores, key=lambda score: abs(score.validation / score.error - 1))
    apart = worst.validation - worst.error
    return f"{apart / worst.error:+.0%}, {abs(apart) / worst.standard_error:.1f} standard errors"
