"""Exact matching."""

from collections.abc import Iterator

import numpy as np
import ot

import raykern
from jobs.benchmarks.clouds import cubes, mixtures
from jobs.benchmarks.harness import Heading, Row, Settings, peak_memory, timed


def network_simplex(X: np.ndarray, Y: np.ndarray) -> float:
    cost, weights = ot.dist(X, Y), ot.unif(len(X))
    return float(np.vdot(ot.emd(weights, weights, cost, numItermax=10**9), cost))


def run(settings: Settings) -> Iterator[Row]:
    n, digits = settings.size(4096, 128), settings.digits()[0]
    raykern.match(*cubes(settings.size(5000, 300), 2), "exact")  # loads the compiled code
    with peak_memory() as peak:
        large, seconds = timed(raykern.match, *cubes(settings.size(50_000, 500), 2), "exact")
    assert large.lower_bound is not None
    yield (
        f"N = {len(large.indices):,}, d = 2",
        f"{seconds:.1f} s, {peak.total:.1f} GB, cost {1 - large.lower_bound / large.cost:.0e} "
        "above its bound",
    )
    cases = {f"cubes, d = {d}": cubes(n, d) for d in (2, 10, 100)}
    cases["mixtures, d = 5"] = mixtures(n)
    cases["MNIST rows"] = digits[:n].astype(float), digits[n : 2 * n].astype(float)
    del digits
    yield Heading(f"N = {n}", "raykern", "POT's `emd`", "costs differ by")
    for name, (X, Y) in cases.items():
        raykern.match(X[:600], Y[:600], "exact")  # loads the compiled code
        runs = [
            (*timed(raykern.match, X, Y, "exact"), *timed(network_simplex, X, Y))
            for _ in range(settings.size(3, 1))
        ]
        (ours, _, cost, _), times = runs[0], np.median([run[1::2] for run in runs], axis=0)
        assert (apart := abs(ours.cost / cost - 1)) < 1e-9, f"the costs differ on {name}"
        yield name, *(f"{seconds:.2f} s" for seconds in times), f"{apart:.0e}"
