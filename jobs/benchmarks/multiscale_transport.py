"""Multiscale matching and transport maps."""

import warnings
from collections.abc import Iterator

import numpy as np
from ot.bsp import compute_bspot_bijection

import raykern
from jobs.benchmarks.clouds import cubes, mixtures, true_map
from jobs.benchmarks.harness import Row, Settings, peak_memory, timed


def run(settings: Settings) -> Iterator[Row]:
    raykern.match(*cubes(600, 2), "multiscale", backend="local")  # loads the compiled code
    yield from _excess(settings)
    yield from _one_distribution(settings)
    yield from _against_bsp(settings)
    yield from _map_error(settings)
    with settings.warm("ray"):
        raykern.match(*cubes(2000, 2), "multiscale", backend="ray", certify=True)
        n = settings.size(100_000, 300)
        short = timed(raykern.match, *cubes(n, 2), "multiscale", backend="ray")[1]
        with peak_memory() as peak:
            long = timed(raykern.match, *cubes(10 * n, 2), "multiscale", backend="ray")[1]
        with peak_memory():  # whose sampling takes time from the other run too
            found, both = timed(
                raykern.match, *cubes(10 * n, 2), "multiscale", backend="ray", certify=True
            )
    yield (
        f"{10 * n:,} against {n:,} points, d = 2, on Ray",
        f"{long / short:.1f}× the time ({long:.0f} s), {peak.total:.1f} GB",
    )
    measured = (
        f"a duality gap of {1 - found.lower_bound / found.cost:.3%}, in {both / long:.2f}× the time"
    )
    yield "… with `certify=True`", measured


def _excess(settings: Settings) -> Iterator[Row]:
    digits = settings.digits()[0]
    for n in (400,) if settings.quick else (4096, 16_384):
        cases = {f"cubes, d = {d}": cubes(n, d) for d in (2, 10, 100)}
        cases |= {"mixtures, d = 5": mixtures(n), "MNIST rows": (digits[:n], digits[n : 2 * n])}
        for name, (X, Y) in cases.items():
            yield f"excess cost, N = {n:,}, {name}", _over_exact(X, Y)


def _one_distribution(settings: Settings) -> Iterator[Row]:
    n = settings.size(20_000, 600)
    for d in 2, 3, 10:
        measured = _over_exact(*np.random.default_rng(0).normal(size=(2, n, d)))
        yield f"excess cost, two samples of one normal, {n:,} × {d}", measured


def _over_exact(X: np.ndarray, Y: np.ndarray) -> str:
    best, exact_seconds = timed(raykern.match, X, Y, "exact")
    ours, seconds = timed(raykern.match, X, Y, "multiscale", backend="local")
    return f"{ours.cost / best.cost - 1:.3%} in {seconds:.1f} s (exact: {exact_seconds:.1f} s)"


def _against_bsp(settings: Settings) -> Iterator[Row]:
    for d in 2, 10, 100:
        X, Y = cubes(settings.size(100_000, 600), d)
        found, theirs = timed(compute_bspot_bijection, X, Y, n_plans=64)
        cost = ((X - Y[found[1]]) ** 2).sum(axis=1).mean()
        with warnings.catch_warnings(action="ignore"):  # that time ran out
            ours, seconds = timed(
                raykern.match, X, Y, "multiscale", backend="local", time_limit=theirs
            )
        yield (
            f"cost against `ot.bsp` with 64 plans, in its time, N = {len(X):,}, d = {d}",
            f"{ours.cost / cost - 1:+.2%} in {seconds:.1f} s of its {theirs:.1f} s",
        )


def _map_error(settings: Settings) -> Iterator[Row]:
    for d, theirs in (2, 0.0026), (10, 4.59), (100, 20_260):
        Z = np.random.default_rng(99).uniform(-1, 1, (settings.size(10_000, 100), d))
        errors: dict[str, list[float]] = {"exact": [], "multiscale": []}
        for method, found in errors.items():
            for seed in range(settings.size(3, 1)):
                model = raykern.TransportMap(method, "auto", "local", random_state=seed)
                moved = model.fit(*cubes(settings.size(4096, 300), d, seed)).transform(Z)
                found.append(((moved - true_map(Z)) ** 2).sum(axis=1).mean())
        measured = ", ".join(f"{np.mean(found):,.5g} {method}" for method, found in errors.items())
        yield (
            f'map error, `alpha="auto"`, mean of 3 seeds, d = {d}',
            f"{measured}; the authors have {theirs:,}",
        )
