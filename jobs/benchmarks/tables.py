"""Real tables with default options, against LightGBM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split

import raykern
from jobs.benchmarks import real_tables
from jobs.benchmarks.harness import Row, Settings, timed, warm

LONG = {"n_estimators": 1500, "learning_rate": 0.05, "num_leaves": 63}


def mostly_noise(n: int) -> tuple[Any, Any]:
    """A smooth function of 5 columns among 45 that do not matter."""
    X = np.random.default_rng(0).uniform(-1, 1, (n, 50))
    y = np.sin(3 * X[:, 7] * X[:, 12]) + np.cos(2 * X[:, 23] + X[:, 31]) * X[:, 44]
    return pd.DataFrame(X).add_prefix("x"), pd.Series(y)


def for_trees(X: Any) -> Any:
    """LightGBM takes categories but no dates, so it gets the parts of a date that we use."""
    for name in X.select_dtypes("datetime"):
        at = X[name].dt
        parts = {"hour": at.hour + at.minute / 60, "weekday": at.weekday, name: X[name].astype(int)}
        X = X.assign(**parts)
    return X.astype(dict.fromkeys(X.select_dtypes(["object", "string"]), "category"))


def scored(model: Any, X: Any, y: Any) -> tuple[list[float], str]:
    """The RMSE, or the error rate and the log loss; and the same as text, with the time."""
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.1, random_state=0)
    seconds = timed(model.fit, X, y)[1]
    found, predicting = timed(model.predict, X_test)
    if hasattr(model, "classes_"):
        errors = [np.mean(found != y_test), log_loss(y_test, model.predict_proba(X_test))]
    else:
        errors = [root_mean_squared_error(y_test, found)]
    return errors, f"{' and '.join(f'{e:.4g}' for e in errors)} in {seconds + predicting:.1f} s"


def compared(name: str, X: Any, y: Any, targets: dict[str, str]) -> Iterator[Row]:
    numbers = y.dtype.kind == "f"
    ours = raykern.MultiscaleRegressor if numbers else raykern.MultiscaleClassifier
    errors, text = scored(ours(random_state=0), X, y)
    yield f"{name}, {len(X):,} rows: {'RMSE' if numbers else 'error rate and log loss'}", text, ""
    for peer, target in targets.items():
        trees = (LGBMRegressor if numbers else LGBMClassifier)(verbose=-1, random_state=0)
        theirs, text = scored(trees.set_params(**LONG if "1500" in peer else {}), for_trees(X), y)
        ratios = " and ".join(f"{a / b:.3f}" for a, b in zip(errors, theirs))
        yield f"… ours over {peer}", f"{ratios} (it has {text})", target


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    rows = slice(settings.size(10**9, 300))
    for load in real_tables.diamonds, real_tables.flights:
        X, y = load()
        peers = {"default LightGBM": "< 1", "LightGBM with 1500 trees": ""}
        yield from compared(load.__name__, X[rows], y[rows], peers)
    for load in real_tables.FIVE_MORE:
        X, y = load()
        yield from compared(load.__name__, X[rows], y[rows], {"default LightGBM": "≤ 1.03"})
    X, y = mostly_noise(settings.size(50_000, 300))
    yield from compared("5 columns among 45 of noise", X, y, {"LightGBM with 1500 trees": "≤ 0.33"})
