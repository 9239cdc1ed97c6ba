"""Five regression sets of the Gaussian-process literature, against boosted trees."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.preprocessing import StandardScaler

from jobs.benchmarks.efforts import effort_tables, in_turns
from jobs.benchmarks.harness import UCI_SETS, Heading, Row, Settings, smooth_rows
from jobs.benchmarks.seeds import scored, summary


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    sets, xrfm = {}, {}
    for name in ("smooth",) if settings.quick else UCI_SETS:
        if settings.quick:
            data = [*smooth_rows(180), *smooth_rows(200, seed=1)]
        else:
            data = settings.split("uci", f"{name}_")
        scores = sets[f"{name}, {len(data[0]):,} rows"] = in_turns(settings, data, data, data)
        assert max(score.error for score in scores["default"]) < data[3].std(), "the fit is wrong"
        if name in UCI_SETS[:2] and find_spec("xrfm"):
            xrfm[name] = summary([scored(_DefaultXrfm(), *data)])
    yield from effort_tables(sets)
    if xrfm:
        yield Heading("table", "xRFM's default, once")
        yield from xrfm.items()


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
