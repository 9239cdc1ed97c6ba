"""The scoreboard's peers. Their results do not change with ours, so they are cached."""

import hashlib
import inspect
import json
import os
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler

from jobs.benchmarks.cases import Case, Result
from jobs.benchmarks.mnist import fastest_svc


def _catboost(X: Any, y: np.ndarray) -> Any:
    """With its defaults. Text is a category, and so is a missing value."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    text = list(pd.DataFrame(X).select_dtypes(["object", "string"]))
    filled = FunctionTransformer(lambda rows: pd.DataFrame(rows).fillna(dict.fromkeys(text, "")))
    kind = CatBoostRegressor if y.dtype.kind == "f" else CatBoostClassifier
    trees = kind(verbose=0, allow_writing_files=False, cat_features=text)
    return make_pipeline(filled, trees).fit(X, y)


class _Vecchia:
    """An exponential kernel with a range for each column, on 20 neighbours, and a linear trend."""

    def __init__(self, X: Any, y: np.ndarray):
        from gpboost import GPModel

        self._scaler = StandardScaler().fit(X)
        points, design = self._inputs(X)
        kernel = {"cov_function": "matern_ard", "cov_fct_shape": 0.5}
        self._model = GPModel(gp_coords=points, gp_approx="vecchia", num_neighbors=20, **kernel)
        self._model.fit(y, design)

    def predict(self, X: Any, return_std: bool) -> tuple[np.ndarray, np.ndarray]:
        points, design = self._inputs(X)
        found = self._model.predict(gp_coords_pred=points, X_pred=design, predict_var=return_std)
        return found["mu"], np.sqrt(found["var"])

    def _inputs(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        points = self._scaler.transform(X)
        return points, np.column_stack([np.ones(len(points)), points])


def _svc(X: np.ndarray, y: np.ndarray) -> Any:
    return fastest_svc()[1](C=10).fit(X, y)


def _gaussian_process(X: np.ndarray, y: np.ndarray) -> Any:
    """With a length scale for each column, and three starts."""
    kernel = ConstantKernel() * RBF(np.ones(X.shape[1]), (1e-2, 1e3)) + WhiteKernel(
        1e-6, (1e-10, 1)
    )
    process = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0
    )
    return make_pipeline(MinMaxScaler(), process).fit(X, y)


# What fits each, its package, and whether it has standard deviations.
PEERS: dict[str, tuple[Any, str, bool]] = {
    "CatBoost": (_catboost, "catboost", False),
    "GPBoost": (_Vecchia, "gpboost", True),
    "SVC": (_svc, "scikit-learn", False),
    "GaussianProcess": (_gaussian_process, "scikit-learn", True),
}


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "raykern-peers"


def peer_result(case: Case, cache: Path, may_fit: bool = True) -> Result | None:
    """It is fitted again if the data, its set-up here or its package's version has changed."""
    fit, package, has_std = PEERS[case.peer]
    digest = hashlib.sha256(f"{case.loss} {version(package)} {inspect.getsource(fit)}".encode())
    for part in (part for split in case.splits() for part in split):
        digest.update(pd.util.hash_pandas_object(pd.DataFrame(part)).to_numpy().tobytes())
    path = cache / f"{case.name.replace('/', '-')}-{digest.hexdigest()[:16]}.json"
    if not path.exists():
        if not may_fit:
            return None
        with warnings.catch_warnings(action="ignore"):
            found = case.scored(fit, has_std)
        cache.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    return Result(*json.loads(path.read_text()))
