"""The scoreboard's tables at each effort, beside default CatBoost and LightGBM in the same run."""

import warnings
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import raykern
from jobs.benchmarks.cases import Case, Result, every_case
from jobs.benchmarks.harness import Heading, Row, Settings, smooth_rows
from jobs.benchmarks.peers import PEERS

PEER_OF = {"fast": "LightGBM", "default": "CatBoost", "best": "CatBoost"}


def run(settings: Settings) -> Iterator[Row]:
    cases = [case for case in every_case(settings) if case.name.startswith("tables/")]
    settings.warm("local").close()
    raykern.MultiscaleRegressor(trees=True, effort="fast").fit(*smooth_rows(300))  # which compiles
    ratios = defaultdict(list)
    yield Heading(
        "table", "CatBoost", "LightGBM", *(f'`"{e}"` over {p}' for e, p in PEER_OF.items())
    )
    for case in cases[: settings.size(len(cases), 1)]:
        peers = {"CatBoost": case.scored(PEERS["CatBoost"][0], False)}
        peers["LightGBM"] = case.scored(_lightgbm, False)
        for effort, peer in PEER_OF.items():
            runs = [_ours(case, effort, seed) for seed in settings.seeds]
            loss, seconds = np.mean([(run.loss, run.seconds) for run in runs], axis=0)
            assert np.isfinite(loss), f"{case.name} is wrong"
            ratios[effort].append((loss / peers[peer].loss, seconds / peers[peer].seconds))
        yield (
            f"{case.name.partition('/')[2]}, {case.loss}",
            *(f"{result.loss:.4g} in {result.seconds:.1f} s" for result in peers.values()),
            *("{:.3f} in {:.1f}×".format(*each[-1]) for each in ratios.values()),
        )
    yield Heading("effort", "against", "ahead on", "over 3% behind on", "median ratio", "time")
    for effort, each in ratios.items():
        losses, times = np.transpose(each)
        counts = f"{(losses < 1).sum()} of {len(losses)}", f"{(losses > 1.03).sum()}"
        means = f"{np.median(losses):.3f}", f"{np.exp(np.log(times).mean()):.2f}×"
        yield f'`"{effort}"`', PEER_OF[effort], *counts, *means


def _ours(case: Case, effort: str, seed: int) -> Result:
    kind = raykern.MultiscaleRegressor if case.loss == "RMSE" else raykern.MultiscaleClassifier
    with warnings.catch_warnings(action="ignore"):
        return case.scored(kind(effort=effort, backend="local", random_state=seed).fit, False)


def _lightgbm(X: np.ndarray | pd.DataFrame, y: np.ndarray) -> Pipeline:
    """With its defaults. Text is a category, and columns go by position."""
    text = pd.DataFrame(X).select_dtypes(["object", "string"]).astype("category").dtypes.to_dict()
    names = [f"x{j}" for j in range(X.shape[1])]
    typed = FunctionTransformer(
        lambda rows: pd.DataFrame(rows).astype(text).set_axis(names, axis=1)
    )
    kind = LGBMRegressor if y.dtype.kind == "f" else LGBMClassifier
    return make_pipeline(typed, kind(verbose=-1)).fit(X, y)
