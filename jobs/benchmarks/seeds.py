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


def summary(scores: list[Score], to_beat: float = np.inf) -> str:
    """The range of the errors and the median time. In bold if the worst is 1% beyond `to_beat`."""
    errors = [score.error for score in scores]
    text = " to ".join(dict.fromkeys(f"{error:.4g}" for error in (min(errors), max(errors))))
    text = f"**{text}**" if max(errors) > 1.01 * to_beat else text
    return f"{text} in {np.median([score.seconds for score in scores]):.1f} s"


def foretold(scores: list[Score]) -> str:
    """Of the seed whose validation is farthest out. The standard error is the difference's."""
    worst = max(scores, key=lambda score: abs(score.validation / score.error - 1))
    apart = worst.validation - worst.error
    return f"{apart / worst.error:+.0%}, {abs(apart) / worst.standard_error:.1f} standard errors"
