"""Each effort beside default LightGBM and CatBoost, on one split of a table."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from catboost import CatBoostClassifier, CatBoostRegressor
from lightgbm import LGBMClassifier, LGBMRegressor

import raykern
from jobs.benchmarks.equal_time import TreesInTime
from jobs.benchmarks.harness import Heading, Row, Settings
from jobs.benchmarks.seeds import Score, foretold, scored, summary

RUNS = {"default": 5, "fast": 5, "best": 3, "LightGBM": 3, "CatBoost": 3}
IN_OUR_TIME = "LightGBM, in our default's time"
Split = list[Any]  # X_train, y_train, X_test, y_test


def in_turns(
    settings: Settings, ours: Split, lightgbm: Split, catboost: Split
) -> dict[str, list[Score]]:
    """The machine's speed drifts, so each round runs every model. Ours take a new seed in each."""
    numbers = ours[1].dtype.kind == "f"
    is_table = hasattr(lightgbm[0], "select_dtypes")
    categories = list(lightgbm[0].select_dtypes("category")) if is_table else []

    def once(name: str, seed: int) -> Score:
        if name == "LightGBM":
            trees = (LGBMRegressor if numbers else LGBMClassifier)(verbose=-1, random_state=0)
            return scored(trees, *lightgbm)
        if name == "CatBoost":
            how = {"verbose": 0, "allow_writing_files": False, "cat_features": categories}
            how |= {"iterations": 10} if settings.quick else {}
            return scored((CatBoostRegressor if numbers else CatBoostClassifier)(**how), *catboost)
        kind = raykern.MultiscaleRegressor if numbers else raykern.MultiscaleClassifier
        return scored(kind(effort=name, random_state=seed), *ours)

    scores = defaultdict(list)
    for seed in range(settings.size(max(RUNS.values()), 1)):
        for name in (name for name, count in RUNS.items() if seed < count):
            scores[name].append(once(name, seed))
    seconds = float(np.median([score.seconds for score in scores["default"]]))
    scores[IN_OUR_TIME] = [scored(TreesInTime(seconds, numbers), *lightgbm)]
    return scores


def effort_tables(sets: dict[str, dict[str, list[Score]]]) -> Iterator[Row]:
    order = "fast", "default", "best", "LightGBM", IN_OUR_TIME, "CatBoost"
    yield Heading(
        "table", *(name if name[0].isupper() else f'raykern, `"{name}"`' for name in order)
    )
    for what, scores in sets.items():
        assert np.isfinite([s.error for own in scores.values() for s in own]).all(), (
            "a fit is wrong"
        )
        trees = min(np.median([score.error for score in scores[name]]) for name in order[3:])
        yield (
            what,
            *(summary(scores[name], np.inf if name[0].isupper() else trees) for name in order),
        )
    yield Heading("table", "the default's `validation_` against its test error, at worst")
    for what, scores in sets.items():
        yield what, foretold(scores["default"])
