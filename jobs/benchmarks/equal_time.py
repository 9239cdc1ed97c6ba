"""LightGBM with as much time as raykern's default takes, which is more than its own default."""

import time
from typing import Any

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor, early_stopping
from lightgbm.callback import EarlyStopException

PATIENCE = 100  # trees without a gain


class TreesInTime:
    """Larger trees and smaller steps, until the time is up or a held-out tenth gains no more.

    Time that is left then goes to a fit of as many trees to all the rows. Predicting is not counted
    against it, as it is against us.
    """

    def __init__(self, seconds: float, numbers: bool):
        kind = LGBMRegressor if numbers else LGBMClassifier
        self._seconds = seconds
        self._new = lambda count: kind(
            n_estimators=count, learning_rate=0.05, num_leaves=63, verbose=-1, random_state=0
        )

    def fit(self, X: Any, y: Any) -> None:
        start, held = time.perf_counter(), np.random.default_rng(0).random(len(X)) < 0.1

        def in_time(state: Any) -> None:
            if time.perf_counter() - start > self._seconds:
                raise EarlyStopException(state.iteration, state.evaluation_result_list)

        stops: list[Any] = [early_stopping(PATIENCE, verbose=False), in_time]
        self._model = self._new(10**6)
        self._model.fit(X[~held], y[~held], eval_set=[(X[held], y[held])], callbacks=stops)
        if 2 * (time.perf_counter() - start) < self._seconds:
            self._model = self._new(self._model.best_iteration_).fit(X, y)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
