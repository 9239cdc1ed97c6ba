"""Quantiles of skewed targets and on tables, a forecast, and a field on the globe."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.preprocessing import StandardScaler

import raykern
from jobs.benchmarks.cases import Split, every_case
from jobs.benchmarks.harness import Heading, Row, Settings, timed

EVEN = (np.arange(50) + 0.5) / 50  # the mean pinball loss at these levels is half of the CRPS
FEW = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
DRAWS = 2000


def run(settings: Settings) -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"):  # of unseen levels, and of flat maps
        yield from _tables(settings)


def _tables(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    cases = {case.name: case for case in every_case(settings) if case.loss == "RMSE"}
    seeds = range(settings.size(3, 1))

    def split(name: str) -> Split:
        if not settings.quick:
            return cases[name].splits()[0]
        X, y, Z, truth = cases["fields/smooth"].splits()[0]
        X, Z = (pd.DataFrame(40 * rows, columns=["lon", "lat"]) for rows in (X, Z))
        return [X, np.exp(y), Z, np.exp(truth)]

    yield Heading("CRPS", "raykern", "GPBoost", "LightGBM", "below, above", "mean over the true")
    for name in ("pcod", "rain", "bikes")[: settings.size(3, 1)]:
        X, y, Z, truth = split(f"fields/{name}")
        models = [_ours(X, y, seed) for seed in seeds]
        ours = float(np.mean([_pinball(m.predict_quantiles(Z, EVEN), truth, EVEN) for m in models]))
        levels = FEW if settings.quick else EVEN
        peers = (_pinball(peer(X, y, Z, levels), truth, levels) for peer in (_gpboost, _lightgbm))
        bias = np.mean([model.predict(Z) for model in models]) / truth.mean()
        yield (
            name,
            *(f"{2 * v:.4g}" for v in (ours, *peers)),
            _misses(models, Z, truth),
            f"{bias:.2f}",
        )
    yield Heading("pinball loss", "raykern", "LightGBM", "below, above", "time over that of `std`")
    for name in (name for name in cases if name.startswith("tables/")):
        X, y, Z, truth = split(name)
        models = [_ours(X, y, seed) for seed in seeds]
        ours = float(np.mean([_pinball(m.predict_quantiles(Z, FEW), truth, FEW) for m in models]))
        peer = _pinball(_lightgbm(X, y, Z, FEW), truth, FEW)
        ratios = [
            timed(m.predict_quantiles, Z, FEW)[1] / timed(m.predict, Z, True)[1] for m in models
        ]
        misses = _misses(models, Z, truth)
        yield (
            name.partition("/")[2],
            f"{ours:.4g}",
            f"{peer:.4g}",
            misses,
            f"{np.median(ratios):.2f}×",
        )
    yield Heading("field", "RMSE", "CRPS", "mean `std`", "below, above")
    for name, options in ("kaust8", {}), ("argo", {}), ("argo", {"sphere": ("lon", "lat")}):
        X, y, Z, truth = split(f"fields/{name}")
        models = [_ours(X, y, seed, **options) for seed in seeds]
        means, stds = np.swapaxes([model.predict(Z, return_std=True) for model in models], 0, 1)
        error = np.sqrt(((means - truth) ** 2).mean(axis=1)).mean()
        crps = 2 * np.mean([_pinball(m.predict_quantiles(Z, EVEN), truth, EVEN) for m in models])
        assert crps < truth.std(), f"{name} is wrong"
        title = name + ", with `sphere`" * bool(options)
        yield title, *(f"{v:.3f}" for v in (error, crps, stds.mean())), _misses(models, Z, truth)


def _ours(X: Any, y: np.ndarray, seed: int, **options: Any) -> Any:
    return raykern.MultiscaleRegressor(backend="local", random_state=seed, **options).fit(X, y)


def _pinball(quantiles: np.ndarray, truth: np.ndarray, levels: np.ndarray) -> float:
    excess = truth[:, None] - quantiles
    return float(np.mean(excess * (levels - (excess < 0))))


def _misses(models: list[Any], Z: Any, truth: np.ndarray) -> str:
    low, high = np.transpose([m.predict_quantiles(Z, [0.025, 0.975]) for m in models], (2, 0, 1))
    return f"{np.mean(truth < low):.1%}, {np.mean(truth > high):.1%}"


def _lightgbm(X: Any, y: np.ndarray, Z: Any, levels: np.ndarray) -> np.ndarray:
    """A default model for each level. Each row's quantiles are sorted, which can only help."""
    from lightgbm import LGBMRegressor

    both = pd.concat([X, Z])
    both = both.astype(dict.fromkeys(both.select_dtypes(["object", "string"]), "category"))
    models = (LGBMRegressor(objective="quantile", alpha=level, verbose=-1) for level in levels)
    return np.sort([m.fit(both[: len(X)], y).predict(both[len(X) :]) for m in models], axis=0).T


def _gpboost(X: Any, y: np.ndarray, Z: Any, levels: np.ndarray) -> np.ndarray:
    """A gamma process of the positive targets, and a Bernoulli one of whether they are positive."""
    from gpboost import GPModel

    scaler, rng = StandardScaler().fit(X), np.random.default_rng(0)
    X, Z = scaler.transform(X), scaler.transform(Z)

    def latent(likelihood: str, rows: np.ndarray, targets: np.ndarray) -> tuple[Any, np.ndarray]:
        kernel = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "num_neighbors": 20}
        model = GPModel(gp_coords=rows, gp_approx="vecchia", likelihood=likelihood, **kernel)
        model.fit(targets, np.ones((len(rows), 1)))
        asked = {"gp_coords_pred": Z, "X_pred": np.ones((len(Z), 1))}
        normal = model.predict(**asked, predict_var=True, predict_response=False)
        return model, rng.normal(normal["mu"], np.sqrt(normal["var"]), (DRAWS, len(Z)))

    model, logs = latent("gamma", X[y > 0], y[y > 0])
    shape = float(np.ravel(model.get_aux_pars())[0])
    draws = rng.gamma(shape, np.exp(logs) / shape)
    if not y.all():
        draws *= rng.random(draws.shape) < expit(latent("bernoulli_logit", X, 1.0 * (y > 0))[1])
    return np.quantile(draws, levels, axis=0).T
