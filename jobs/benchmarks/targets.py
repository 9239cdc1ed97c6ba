"""Weighted rows, several targets and wild targets, each against the fit that it should equal."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge

from jobs.benchmarks.harness import Row, Settings, smooth_rows
from jobs.benchmarks.seeds import scored
from raykern import MultiscaleRegressor
from raykern.kernels import Gaussian

WILD_SHARE, WILD_RANGE = 0.02, (-10, 20)  # in the target's deviations from its mean


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    n, seeds = settings.size(10_000, 60), range(settings.size(3, 1))
    apart = _from_kernel_ridge(settings.size(2000, 60))
    yield "weights, one cluster: largest difference from `KernelRidge`", f"{apart:.0e}"
    ratios = np.max([_over_separate_fits(n, seed) for seed in seeds], axis=0)
    for case, ratio in zip(("a clean and a noisy target", "one of two has missing values"), ratios):
        yield f"{case}: worst error over a separate fit's", f"{ratio:.3f}"
    sets = {"Friedman": [*make_friedman1(n, 10, noise=1, random_state=0), *_exact_friedman()]}
    if not settings.quick:
        sets["smooth, no noise"] = [*smooth_rows(n, 3, 0), *smooth_rows(5000, 3, 0, seed=1)]
        sets |= {name: settings.split("uci", f"{name}_") for name in ("pol", "kin40k", "protein")}
    for name, data in sets.items():
        error, seconds, cost = np.max([_huber_over_clean(data, seed) for seed in seeds], axis=0)
        measured = f"error {error:.2f}×, time {seconds:.1f}×"
        yield f"{name}, 2% wild: Huber over the clean fit", measured
        if error > 1.2:
            yield "… over the squared loss without those rows", f"error {cost:.2f}×"


def _exact_friedman() -> tuple[np.ndarray, np.ndarray]:
    return make_friedman1(5000, 10, random_state=1)


def _from_kernel_ridge(n: int) -> float:
    (X, y), Z = smooth_rows(n, 3), smooth_rows(500, 3, seed=1)[0]
    weights = np.random.default_rng(0).lognormal(size=n)
    ours = MultiscaleRegressor(Gaussian(0.5), 0.01, None, 1, coarse=None).fit(X, y, weights)
    theirs = KernelRidge(alpha=0.01, kernel="rbf", gamma=2).fit(X, y, weights)
    return float(np.abs(ours.predict(Z) - theirs.predict(Z)).max())


def _over_separate_fits(n: int, seed: int) -> list[float]:
    def targets(X: np.ndarray) -> np.ndarray:
        return np.column_stack([np.sin(3 * X[:, 0] * X[:, 1]), np.cos(2 * X[:, 2]) + X[:, 0]])

    def errors(X: np.ndarray, y: np.ndarray, truth: np.ndarray) -> Any:
        found = MultiscaleRegressor(random_state=seed).fit(X, y).predict(Z)
        return np.sqrt(np.mean((found - truth) ** 2, axis=0))

    rng, ratios = np.random.default_rng(seed), []
    X, Z = rng.random((n, 4)), rng.random((2000, 4))
    mixed, gappy = (targets(X) + rng.normal(0, noise, (n, 2)) for noise in ([3e-4, 2], 0.05))
    gappy[X[:, 0] > 0.5, 1] = np.nan
    for Y in mixed, gappy:
        known = zip(Y.T, ~np.isnan(Y.T), targets(Z).T)
        alone = [errors(X[has], y[has], truth) for y, has, truth in known]
        ratios.append(max(errors(X, Y, targets(Z)) / alone))
    return ratios


def _huber_over_clean(data: list[np.ndarray], seed: int) -> tuple[float, float, float]:
    """In error and in time; and in error over a fit that is told which rows to drop."""
    (X, y, *test), rng = data, np.random.default_rng(seed)
    wild = y.mean() + y.std() * rng.uniform(*WILD_RANGE, len(y))
    sound, model = rng.random(len(y)) >= WILD_SHARE, MultiscaleRegressor(random_state=seed)
    clean, told = scored(model, X, y, *test), scored(model, X[sound], y[sound], *test)
    huber = scored(model.set_params(loss="huber"), X, np.where(sound, y, wild), *test)
    return huber.error / clean.error, huber.seconds / clean.seconds, huber.error / told.error
