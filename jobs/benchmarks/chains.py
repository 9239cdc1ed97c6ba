"""Chains, against one model of all the columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import raykern
from jobs.benchmarks import real_tables
from jobs.benchmarks.harness import Heading, Row, Settings
from jobs.benchmarks.seeds import scored, summary


def five_pairs(n: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    a, b = (X := rng.uniform(-1, 1, (n, 10))).reshape(n, 5, 2).T
    terms = (
        np.sin(4 * a[0] * b[0]),
        np.cos(3 * a[1] + 2 * b[1] ** 2),
        2 * np.exp(-4 * (a[2] ** 2 + b[2] ** 2)),
        np.abs(a[3] - b[3]),
        np.tanh(5 * a[4]) * b[4],
    )
    return X, sum(terms) + noise * rng.standard_normal(n)


def compared(name: str, data: list[Any], stages: list[Any], seeds: int) -> Row:
    models = [raykern.MultiscaleRegressor(random_state=seed) for seed in range(seeds)]
    chains = [raykern.Chain([(str(i), m, at) for i, at in enumerate(stages)]) for m in models]
    ours, single = ([scored(model, *data) for model in each] for each in (chains, models))
    return name, summary(ours), summary(single)


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    n, seeds = settings.size(50_000, 100), settings.size(3, 1)
    data = [*five_pairs(n, 0.1, 0), *five_pairs(5000, 0, 1)]
    pairs = np.arange(10).reshape(5, 2)[: settings.size(5, 2)]
    yield Heading("RMSE", "a chain", "one model")
    yield compared("five functions of two columns each", data, list(pairs), seeds)
    X, y = (part[: settings.size(10**6, 100)] for part in real_tables.house_sales())
    is_test = np.random.default_rng(0).random(len(X)) < 0.1
    data = [X[~is_test], y[~is_test], X[is_test], y[is_test]]
    place, time = ["Longitude", "Latitude"], ["Year_Sold", "Mo_Sold"]
    stages = [place, time, X.columns.drop(place + time)]
    yield compared("house sales, by place, time and the rest", data, stages, seeds)
