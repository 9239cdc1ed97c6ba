"""Transport from an earlier result, and onto a reference that stays."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
import ot

import raykern
from jobs.benchmarks.clouds import cubes
from jobs.benchmarks.harness import Heading, Row, Settings, timed
from raykern.parallel.backend import Backend

MOVE = 1e-3  # the standard deviation by which each coordinate of X moves


def run(settings: Settings) -> Iterator[Row]:
    yield Heading(f"moved by {MOVE}", "anew", "with `start=`", "POT's `emd`, anew and warm")
    for n, d, method in (8000, 10, "exact"), (100_000, 2, "exact"), (100_000, 2, "multiscale"):
        yield _moved(settings, settings.size(n, 300), d, method)
    yield Heading("a batch of 500 onto", "separate calls", "`plans`, one worker", "two workers")
    with settings.warm("ray"):
        for m in 8000, 200_000:
            for d in (2, 10)[: settings.size(2, 1)]:
                yield _batches(settings, settings.size(m, 600), d, settings.size(50, 2))


def _moved(settings: Settings, n: int, d: int, method: str) -> Row:
    (X, Y), rng, runs = cubes(n, d), np.random.default_rng(1), []
    first = raykern.match(X, Y, method, backend="local")
    raykern.match(X, Y, method, backend="local", start=first)  # loads the compiled code
    for _ in range(settings.size(3, 1)):
        later = X + MOVE * rng.standard_normal(X.shape)
        anew, cold = timed(raykern.match, later, Y, method, backend="local")
        again, warm = timed(raykern.match, later, Y, method, backend="local", start=first)
        assert again.cost < anew.cost * (1 + (1e-10 if method == "exact" else 1e-2)), "it is dearer"
        runs.append((cold, warm))
    cold, warm = np.median(runs, axis=0)
    peer = _warm_simplex(X, later, Y) if n <= 10_000 else "its matrix would take 80 GB"
    return f"{n:,} × {d}, `{method}`", f"{cold:.2f} s", f"{warm:.2f} s ({cold / warm:.1f}×)", peer


def _warm_simplex(X: np.ndarray, later: np.ndarray, Y: np.ndarray) -> str:
    def solved(rows: np.ndarray, **start: object) -> dict:
        return ot.emd([], [], ot.dist(rows, Y), numItermax=10**9, log=True, **start)[1]

    first, cold = timed(solved, X)
    return (
        f"{cold:.1f} and {timed(solved, later, potentials_init=(first['u'], first['v']))[1]:.1f} s"
    )


def _batches(settings: Settings, m: int, d: int, count: int) -> Row:
    """Every way has one core for each worker: the separate calls run as tasks on one, too."""
    Y, size = cubes(m, d)[1], settings.size(500, 20)
    batches = [cubes(size, d, seed)[0] for seed in range(1, count + 1)]
    with closing(Backend("ray", 1).open_pool(1)) as pool:
        pool.submit(0, _separately, batches[:1], Y).result()
        costs, apart = timed(pool.submit(0, _separately, batches, Y).result)
    times = []
    for workers in 1, 2:
        with raykern.TransportTarget(Y, backend="ray", n_workers=workers) as target:
            target.plans(batches[:4])
            plans, seconds = timed(target.plans, batches)
        assert np.allclose([plan.cost for plan in plans], costs, 1e-9, 0), "the costs differ"
        times.append(seconds)
    one, two = times
    each = [f"{1000 * seconds / count:.0f} ms" for seconds in (apart, one, two)]
    return (
        f"{m:,} × {d}",
        each[0],
        f"{each[1]} ({apart / one:.1f}×)",
        f"{each[2]} ({one / two:.1f}×)",
    )


def _separately(batches: list[np.ndarray], Y: np.ndarray) -> list[float]:
    return [raykern.transport_plan(batch, Y).cost for batch in batches]
