"""Five regression sets of the Gaussian-process literature, against CatBoost."""

from collections.abc import Iterator

import numpy as np
from catboost import CatBoostRegressor

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, warm
from jobs.benchmarks.seeds import foretold, scored, spread, worst_against

NAMES = "pol", "elevators", "kin40k", "protein", "keggdirected"


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    seeds = range(settings.size(5, 1))
    for name in ("smooth",) if settings.quick else NAMES:
        if settings.quick:
            data = [*smooth_rows(400), *smooth_rows(200, seed=1)]
        else:
            data = settings.split("uci", f"{name}_")
        ours = [scored(raykern.MultiscaleRegressor(random_state=s), *data) for s in seeds]
        errors = np.array([score.error for score in ours])
        assert errors.max() < data[3].std(), "the fit is wrong"
        yield f"{name}, {len(data[0]):,} rows: RMSE", spread(ours), ""
        limit = "≤ 1.10" if name == "kin40k" else "≤ 1.05"
        yield "… the worst seed over the best", f"{errors.max() / errors.min():.3f}", limit
        peer = CatBoostRegressor(verbose=0, allow_writing_files=False)
        yield (
            "… the worst over default CatBoost",
            worst_against(ours, scored(peer, *data)),
            "≤ 1.02",
        )
        count = max(round(len(data[0]) / 5000), 1)
        larger = [raykern.MultiscaleRegressor(n_clusters=count, random_state=s) for s in seeds]
        ratio = max(scored(model, *data).error / error for model, error in zip(larger, errors))
        yield "… a fifth as many clusters over the default, at worst", f"{ratio:.3f}", "≤ 1.02"
        yield "… `validation_` against the test", foretold(ours), "10%, or 2 standard errors"
