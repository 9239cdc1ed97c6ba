"""Five regression sets of the Gaussian-process literature, against boosted trees."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

import raykern
from jobs.benchmarks.efforts import effort_rows, in_turns
from jobs.benchmarks.harness import Row, Settings, smooth_rows, warm
from jobs.benchmarks.seeds import scored, worst_against

NAMES = "pol", "elevators", "kin40k", "protein", "keggdirected"


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    for name in ("smooth",) if settings.quick else NAMES:
        if settings.quick:
            data = [*smooth_rows(400), *smooth_rows(200, seed=1)]
        else:
            data = settings.split("uci", f"{name}_")
        scores = in_turns(settings, data, data, data)
        yield from effort_rows(f"{name}, {len(data[0]):,} rows: RMSE", scores)
        errors = np.array([score.error for score in scores["default"]])
        assert errors.max() < data[3].std(), "the fit is wrong"
        limit = "≤ 1.10" if name == "kin40k" else "≤ 1.05"
        yield "… its worst seed over its best", f"{errors.max() / errors.min():.3f}", limit
        count = max(round(len(data[0]) / 5000), 1)
        larger = [raykern.MultiscaleRegressor(n_clusters=count, random_state=s) for s in range(3)]
        ratio = max(scored(model, *data).error / error for model, error in zip(larger, errors))
        yield "… a fifth as many clusters over the default, at worst", f"{ratio:.3f}", "≤ 1.02"
        if name in NAMES[:2] and find_spec("xrfm"):
            theirs = [scored(_DefaultXrfm(), *data)]
            yield "… the default over xRFM's, once", worst_against(scores["default"], theirs), ""


class _DefaultXrfm:
    """It expects standardised columns, and rows to validate on, of which it gets a tenth."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> None:
        from xrfm import xRFM

        held = np.random.default_rng(0).random(len(X)) < 0.1
        self._scaler, self._model = StandardScaler().fit(X), xRFM()
        X, y = self._scaler.transform(X).astype(np.float32), y.astype(np.float32)[:, None]
        with redirect_stdout(io.StringIO()):
            self._model.fit(X[~held], y[~held], X[held], y[held])

    def predict(self, X: np.ndarray) -> Any:
        return self._model.predict(self._scaler.transform(X).astype(np.float32))
