"""Real tables at each effort, against LightGBM and CatBoost."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from sklearn.model_selection import train_test_split

import raykern
from jobs.benchmarks import real_tables
from jobs.benchmarks.efforts import effort_tables, in_turns
from jobs.benchmarks.harness import Heading, Row, Settings
from jobs.benchmarks.seeds import scored, summary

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
    """It takes no missing value in a category, so it gets their codes."""
    return X.assign(**{name: X[name].cat.codes for name in X.select_dtypes("category")})


def split(X: Any, y: Any) -> list[Any]:
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.1, random_state=0)
    return [X, y, X_test, y_test]


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    sets = {}
    for load in real_tables.diamonds, real_tables.flights, *real_tables.FIVE_MORE:
        X, y = (part[: settings.size(10**9, 150)] for part in load())
        forms = (split(own, y) for own in (X, for_trees(X), for_catboost(for_trees(X))))
        score = "" if y.dtype.kind == "f" else ", log loss"
        sets[f"{load.__name__}, {len(X):,} rows{score}"] = in_turns(settings, *forms)
    yield from effort_tables(sets)
    data = split(*mostly_noise(settings.size(50_000, 150)))
    ours = [scored(raykern.MultiscaleRegressor(random_state=0), *data)]
    trees = [scored(LGBMRegressor(verbose=-1, random_state=0).set_params(**LONG), *data)]
    yield Heading("made-up table", "raykern", "LightGBM with 1500 trees")
    yield "a smooth function of 5 columns among 45 of noise", summary(ours), summary(trees)
