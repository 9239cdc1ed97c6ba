"""Many noisy rows: a known function, a call's delta, and a Bermudan option by regression."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

import raykern
from jobs.benchmarks.cases import Fitter
from jobs.benchmarks.harness import Heading, Row, Settings, timed

STRIKE, VOLATILITY = 100, 0.2
# The max-call of Broadie and Glasserman (2004).
ASSETS, DATES, YEARS, RATE, DIVIDEND = 5, 9, 3, 0.05, 0.1
DISCOUNT = np.exp(-RATE * YEARS / DATES)


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    yield Heading("rows", "RMSE, worst seed", "least cover", "fit")
    for measure, what, sizes in (
        (_wave, "sin 3x cos 2y", (3000, 30_000, 300_000, 3_000_000)),
        (_delta, "a call's delta", (20_000, 80_000, 1_000_000)),
    ):
        for n in (600,) if settings.quick else sizes:
            seeds = range(3 if 1000 < n < 100_000 else 1)
            errors, covers, times = np.transpose([measure(n, seed) for seed in seeds])
            assert errors.max() < 0.5, f"{what} is wrong"
            yield (
                f"{what}, {n:,}",
                f"{errors.max():.4f}",
                f"{covers.min():.0%}",
                f"{times.mean():.1f} s",
            )
    yield Heading("Bermudan max-call", "raykern", "cubic", "their difference")
    fitted, fresh = _paths(settings.size(25_000, 60), 0), _paths(settings.size(200_000, 100), 1)
    ours, cubic = (_cash(fresh, _policy(fit, fitted)) for fit in (_ours, _cubic))
    yield (
        "lower bound",
        *(f"{v.mean():.3f} ± {v.std() / len(v) ** 0.5:.3f}" for v in (ours, cubic, ours - cubic)),
    )


def _ours(X: np.ndarray, y: np.ndarray, seed: int = 0) -> Any:
    return raykern.MultiscaleRegressor(backend="local", random_state=seed).fit(X, y)


def _cubic(X: np.ndarray, y: np.ndarray) -> Any:
    return make_pipeline(StandardScaler(), PolynomialFeatures(3), LinearRegression()).fit(X, y)


def _scored(errors: np.ndarray, stds: np.ndarray, seconds: float) -> tuple[float, float, float]:
    return np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= 1.96 * stds), seconds


def _wave(n: int, seed: int) -> tuple[float, float, float]:
    rng = np.random.default_rng(seed)
    X, Z = np.split(rng.uniform(-1, 1, (n + 5000, 2)), [n])
    y, truth = (np.sin(3 * rows[:, 0]) * np.cos(2 * rows[:, 1]) for rows in (X, Z))
    model, seconds = timed(_ours, X, y + rng.standard_normal(n), seed)
    mean, std = model.predict(Z, return_std=True, noise=False)
    return _scored(mean - truth, std, seconds)


def _delta(n: int, seed: int) -> tuple[float, float, float]:
    rng, asked = np.random.default_rng(seed), np.linspace(80, 120, 401)[:, None]
    spots = rng.uniform(50, 170, n)
    later = spots * np.exp(VOLATILITY * rng.standard_normal(n) - VOLATILITY**2 / 2)
    model, seconds = timed(_ours, spots[:, None], np.maximum(later - STRIKE, 0), seed)
    delta, std = model.gradient(asked, return_std=True)
    truth = norm.cdf(np.log(asked / STRIKE) / VOLATILITY + VOLATILITY / 2)
    return _scored(delta - truth, std, seconds)


def _paths(n: int, seed: int) -> np.ndarray:
    """(dates, n, assets)."""
    step, normals = YEARS / DATES, np.random.default_rng(seed).standard_normal((DATES, n, ASSETS))
    returns = (RATE - DIVIDEND - VOLATILITY**2 / 2) * step + VOLATILITY * step**0.5 * normals
    return STRIKE * np.exp(returns.cumsum(axis=0))


def _payoffs(prices: np.ndarray) -> np.ndarray:
    return np.maximum(prices.max(axis=1) - STRIKE, 0)


def _exercised(prices: np.ndarray, later: np.ndarray, continuation: Any) -> np.ndarray:
    now = _payoffs(prices)
    return np.where((now > 0) & (now > continuation.predict(prices)), now, later)


def _policy(fit: Fitter, paths: np.ndarray) -> list[Any]:
    """Longstaff and Schwartz's regressions on the paths that are in the money, the last first."""
    cash, models = _payoffs(paths[-1]), []
    for prices in paths[-2::-1]:
        is_in = _payoffs(prices) > 0
        models.append(fit(prices[is_in], DISCOUNT * cash[is_in]))
        cash = _exercised(prices, DISCOUNT * cash, models[-1])
    return models


def _cash(paths: np.ndarray, models: list[Any]) -> np.ndarray:
    cash = _payoffs(paths[-1])
    for prices, model in zip(paths[-2::-1], models):
        cash = _exercised(prices, DISCOUNT * cash, model)
    return DISCOUNT * cash
