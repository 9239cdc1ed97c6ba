"""The scoreboard's data, and how a model's answers on it are scored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from jobs.benchmarks.harness import UCI_SETS, Settings, smooth_rows, timed
from jobs.benchmarks.simulators import SIMULATORS

DESIGN_ROWS, HYPERCUBES = (20, 40, 80, 300), 3
MOST_COORDINATES = 4  # of a field; with more columns it is a table, and trees are the peer
Split = list[Any]  # X_train, y_train, X_test, y_test
Fitter = Callable[[Any, Any], Any]  # gives a fitted model


class Result(NamedTuple):
    loss: float
    cover: float | None  # of ± 1.96 standard deviations, if the model has any
    seconds: float  # to fit and predict


@dataclass(frozen=True)
class Case:
    name: str  # its group, a slash, and its own name
    loss: str  # "RMSE", "log loss" or "% wrong"
    peer: str  # a key of `PEERS`
    splits: Callable[[], list[Split]]

    def scored(self, fit: Fitter, has_std: bool) -> Result:
        """The median over the splits."""
        losses, covers, times = zip(*(self._scored(fit, has_std, *own) for own in self.splits()))
        cover = None if None in covers else float(np.median(covers))
        return Result(float(np.median(losses)), cover, float(np.median(times)))

    def _scored(self, fit: Fitter, has_std: bool, X: Any, y: Any, Z: Any, truth: Any) -> Result:
        (model, fitting), cover = timed(fit, X, y), None
        if self.loss == "log loss":
            chances, asking = timed(model.predict_proba, Z)
            given = (chances * (truth[:, None] == model.classes_)).sum(axis=1)
            loss = -np.log(np.maximum(given, 1e-15)).mean()
        elif self.loss == "% wrong":
            labels, asking = timed(model.predict, Z)
            loss = 100 * np.mean(labels != truth)
        else:
            found, asking = timed(model.predict, Z, **{"return_std": True} if has_std else {})
            errors = np.abs((found[0] if has_std else found) - truth)
            loss = np.sqrt(np.mean(errors**2))
            cover = np.mean(errors <= 1.96 * found[1]) if has_std else None
        return Result(loss, cover, fitting + asking)


def every_case(settings: Settings) -> Iterator[Case]:
    if settings.quick:
        yield Case("tables/smooth", "RMSE", "CatBoost", lambda: [_made_up(3)])
        yield Case("tables/signs", "log loss", "CatBoost", lambda: [_made_up(3, labels=True)])
        yield Case("fields/smooth", "RMSE", "GPBoost", lambda: [_made_up(2)])
        yield Case("images/digits", "% wrong", "SVC", lambda: [_every_fifth(*settings.digits())])
        yield Case("designs/otl-20", "RMSE", "GaussianProcess", partial(designs, "otl", 20))
        return
    if settings.data is None:
        raise SystemExit("The scoreboard needs --data FOLDER, or --quick.")
    yield from map(_parquet_case, _files(settings.data / "tables"))
    for name in UCI_SETS:
        yield Case(f"uci/{name}", "RMSE", "CatBoost", partial(_arrays, settings, "uci", f"{name}_"))
    yield Case("fields/satellite", "RMSE", "GPBoost", partial(_arrays, settings, "satellite"))
    yield from map(_parquet_case, _files(settings.data / "fields"))
    yield Case("images/mnist", "% wrong", "SVC", lambda: [list(settings.digits())])
    for name in SIMULATORS:
        for n in DESIGN_ROWS:
            yield Case(f"designs/{name}-{n}", "RMSE", "GaussianProcess", partial(designs, name, n))


def _files(folder: Path) -> list[Path]:
    if not (found := sorted(folder.glob("*.parquet"))):
        raise SystemExit(f"The scoreboard needs Parquet files in {folder}.")
    return found


def _parquet_case(path: Path) -> Case:
    """The target is `y`, which is text for a class, and `test` marks the rows to predict."""
    X = pd.read_parquet(path)
    y, test = X.pop("y").to_numpy(), X.pop("test").to_numpy()
    is_field = path.parent.name == "fields" and X.shape[1] <= MOST_COORDINATES
    return Case(
        f"{path.parent.name}/{path.stem}",
        "log loss" if y.dtype == object else "RMSE",
        "GPBoost" if is_field else "CatBoost",
        lambda: [[X[~test], y[~test], X[test], y[test]]],
    )


def _arrays(settings: Settings, file: str, prefix: str = "") -> list[Split]:
    return [[part.astype(float) for part in settings.split(file, prefix)]]


def designs(name: str, n_rows: int, count: int = HYPERCUBES) -> list[Split]:
    """Latin hypercubes without noise. The targets' deviation is 100, so an RMSE is in percent."""
    function, low, high = SIMULATORS[name]
    Z = np.random.default_rng(0).uniform(low, high, (2000, len(low)))
    cubes = (qmc.LatinHypercube(len(low), rng=k).random(n_rows) for k in range(1, count + 1))
    scaled, unit = [qmc.scale(cube, low, high) for cube in cubes], function(Z).std() / 100
    return [[X, function(X) / unit, Z, function(Z) / unit] for X in scaled]


def _made_up(n_columns: int, labels: bool = False) -> Split:
    (X, y), (Z, truth) = smooth_rows(150, n_columns), smooth_rows(100, n_columns, seed=1)
    return [X, y > 0.5, Z, truth > 0.5] if labels else [X, y, Z, truth]


def _every_fifth(*parts: np.ndarray) -> Split:
    return [part[::5] for part in parts]
