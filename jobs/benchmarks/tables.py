"""Real tables with default options, against LightGBM and CatBoost."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.model_selection import train_test_split

import raykern
from jobs.benchmarks import real_tables
from jobs.benchmarks.harness import Row, Settings, warm
from jobs.benchmarks.seeds import foretold, scored, spread, worst_against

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


def for_catboost(X: Any) -> Any:
    """It takes no gap in a category, so it gets their codes."""
    return X.assign(**{name: X[name].cat.codes for name in X.select_dtypes("category")})


def split(X: Any, y: Any) -> list[Any]:
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.1, random_state=0)
    return [X, y, X_test, y_test]


def compared(name: str, X: Any, y: Any, n_seeds: int, peers: dict[str, str]) -> Iterator[Row]:
    numbers, encoded = y.dtype.kind == "f", for_trees(X)
    kind = raykern.MultiscaleRegressor if numbers else raykern.MultiscaleClassifier
    ours = [scored(kind(random_state=seed), *split(X, y)) for seed in range(n_seeds)]
    yield f"{name}, {len(X):,} rows: {'RMSE' if numbers else 'log loss'}", spread(ours), ""
    for peer, target in peers.items():
        if "CatBoost" in peer:
            trees = (CatBoostRegressor if numbers else CatBoostClassifier)(
                verbose=0,
                allow_writing_files=False,
                cat_features=list(encoded.select_dtypes("category")),
            )
            theirs = scored(trees, *split(for_catboost(encoded), y))
        else:
            trees = (LGBMRegressor if numbers else LGBMClassifier)(verbose=-1, random_state=0)
            theirs = scored(trees.set_params(**LONG if "1500" in peer else {}), *split(encoded, y))
        yield f"… the worst over {peer}", worst_against(ours, theirs), target
    yield "… `validation_` against the test", foretold(ours), "10%, or 2 standard errors"


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    rows = slice(settings.size(10**9, 300))
    for load in real_tables.diamonds, real_tables.flights, *real_tables.FIVE_MORE:
        X, y = load()
        peers = {"default LightGBM": "≤ 1.02", "default CatBoost": "≤ 1.02"}
        yield from compared(load.__name__, X[rows], y[rows], settings.size(5, 1), peers)
    X, y = mostly_noise(settings.size(50_000, 300))
    peers = {"LightGBM with 1500 trees": "≤ 0.33"}
    yield from compared("5 columns among 45 of noise", X, y, 1, peers)
