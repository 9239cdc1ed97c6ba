"""Single rows against CatBoost, and batches against LightGBM."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor

import raykern
from jobs.benchmarks import real_tables
from jobs.benchmarks.harness import UCI_SETS, Heading, Row, Settings, smooth_rows, timed
from jobs.benchmarks.tables import for_catboost, for_trees, split

Asked = tuple[Any, Sequence[Any]]  # a model, and its queries


def run(settings: Settings) -> Iterator[Row]:
    yield Heading(
        "model", "one row", "CatBoost", "rows a second in a batch", "with `trees=False`", "LightGBM"
    )
    for name in ("smooth",) if settings.quick else UCI_SETS:
        if settings.quick:
            X, y, X_test = *smooth_rows(150), smooth_rows(200, seed=1)[0]
        else:
            X, y, X_test, _ = settings.split("uci", f"{name}_")
        yield from _compared(f"{name}, from an array", settings, y, [(X, X_test)] * 3)
        X, X_test = (pd.DataFrame(rows).add_prefix("x") for rows in (X, X_test))
        yield from _compared(f"{name}, from a DataFrame", settings, y, [(X, X_test)] * 3)
    for load in real_tables.diamonds, real_tables.wages, real_tables.movies, real_tables.lectures:
        X, y = (part[: settings.size(10**9, 150)] for part in load())
        forms = [split(own, y)[::2] for own in (X, for_catboost(for_trees(X)), for_trees(X))]
        what = f"{load.__name__}, from a DataFrame"
        yield from _compared(what, settings, split(X, y)[1], forms, for_trees(X))


def _compared(
    what: str, settings: Settings, y: Any, forms: Sequence[Any], typed: Any = None
) -> Iterator[Row]:
    """`forms` are the training and test rows as we, CatBoost and LightGBM take them."""
    categories = [] if typed is None else list(typed.select_dtypes("category"))
    trees = settings.size(1000, 10)  # the first is CatBoost's default
    models: tuple[Any, ...] = (
        raykern.MultiscaleRegressor(random_state=0),
        CatBoostRegressor(trees, verbose=0, allow_writing_files=False, cat_features=categories),
        LGBMRegressor(verbose=-1, random_state=0),
    )
    ours, catboost, lightgbm = ((m.fit(X, y), tests) for m, (X, tests) in zip(models, forms))

    picks = np.random.default_rng(0).integers(len(ours[1]), size=settings.size(100_000, 500))
    singles = picks[: settings.size(500, 10)]
    one, theirs = _seconds([(m, [X[i : i + 1] for i in singles]) for m, X in (ours, catboost)])
    kernel = raykern.MultiscaleRegressor(trees=False, random_state=0).fit(forms[0][0], y), ours[1]
    many = _seconds([(m, [X.take(picks, axis=0)]) for m, X in (ours, kernel, lightgbm)])
    rates = (f"{len(picks) / seconds:,.0f}" for seconds in many)
    yield what, f"{1e3 * one:.2f} ms", f"{1e3 * theirs:.2f} ms", *rates


def _seconds(asked: list[Asked]) -> np.ndarray:
    """For one call of each model: the median of three rounds, in turns, after one to warm up."""
    rounds = [
        [np.median([timed(model.predict, X)[1] for X in queries]) for model, queries in asked]
        for _ in range(4)
    ]
    return np.median(rounds[1:], axis=0)
