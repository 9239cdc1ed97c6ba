"""Few runs of a simulator, and an optimiser on them, beside scikit-learn's Gaussian process."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import norm, qmc

import raykern
from jobs.benchmarks.cases import DESIGN_ROWS, Case, Fitter, designs
from jobs.benchmarks.harness import Heading, Row, Settings, timed
from jobs.benchmarks.peers import PEERS
from jobs.benchmarks.simulators import SIMULATORS

LEAST_VALUES = {"branin": 0.397887357729738, "hartmann": -3.322368011415515}
FIRST_RUNS, STEPS, CANDIDATES = 10, 40, 2000


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    fitters, count = (_ours, PEERS["GaussianProcess"][0]), settings.size(5, 1)
    sizes = DESIGN_ROWS[: settings.size(len(DESIGN_ROWS), 1)]
    with warnings.catch_warnings(action="ignore"):
        yield Heading("function", *(f"{n} rows" for n in sizes))
        for name in list(SIMULATORS)[: settings.size(len(SIMULATORS), 1)]:
            yield name, *(_errors(name, n, count, fitters) for n in sizes)
        yield Heading("expected improvement", "our regret", "scikit-learn's", "time of a step")
        for name in LEAST_VALUES:
            steps = settings.size(STEPS, 1)
            runs = [[timed(_regret, fit, name, k, steps) for k in range(count)] for fit in fitters]
            (ours, our_time), (theirs, their_time) = np.median(runs, axis=1)
            yield name, f"{ours:.2g}", f"{theirs:.2g}", f"{our_time / their_time:.1f}×"


def _ours(X: np.ndarray, y: np.ndarray) -> Any:
    return raykern.MultiscaleRegressor(backend="local", random_state=0).fit(X, y)


def _errors(name: str, n_rows: int, count: int, fitters: tuple[Fitter, Fitter]) -> str:
    case = Case(name, "RMSE", "GaussianProcess", lambda: designs(name, n_rows, count))
    ours, theirs = (case.scored(fit, has_std=True) for fit in fitters)
    assert ours.loss < 150, f"{name} is wrong"
    return f"{ours.loss:.3g} / {theirs.loss:.3g}, {ours.cover:.0%}"


def _regret(fit: Fitter, name: str, seed: int, steps: int) -> float:
    """Each step runs the best of some uniform candidates, and of as many near the best run."""
    (function, low, high), rng = SIMULATORS[name], np.random.default_rng(seed)
    X = qmc.scale(qmc.LatinHypercube(len(low), rng=seed).random(FIRST_RUNS), low, high)
    for _ in range(steps):
        y, shape = function(X), (CANDIDATES, len(low))
        moves = rng.normal(size=shape) * 10 ** rng.uniform(-3.5, -0.7, (CANDIDATES, 1))
        near = np.clip(X[y.argmin()] + moves * np.subtract(high, low), low, high)
        candidates = np.vstack([rng.uniform(low, high, shape), near])
        mean, std = fit(X, y).predict(candidates, return_std=True)
        z = (y.min() - mean) / np.maximum(std, 1e-12)
        X = np.vstack([X, candidates[np.argmax(std * (z * norm.cdf(z) + norm.pdf(z)))]])
    return function(X).min() - LEAST_VALUES[name]
