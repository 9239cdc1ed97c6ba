"""Exact matching."""

from collections.abc import Iterator

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

import raykern
from jobs.benchmarks.clouds import cubes, mixtures
from jobs.benchmarks.harness import Row, Settings, fastest, peak_memory, timed


def network_simplex(X: np.ndarray, Y: np.ndarray) -> float:
    cost, weights = ot.dist(X, Y), ot.unif(len(X))
    return float(np.vdot(ot.emd(weights, weights, cost, numItermax=10**9), cost))


def run(settings: Settings) -> Iterator[Row]:
    n, digits = settings.size(4096, 128), settings.digits()[0]
    with peak_memory() as peak:
        large, seconds = timed(raykern.match, *cubes(settings.size(50_000, 500), 2), "exact")
    assert large.lower_bound is not None
    yield (
        f"N = {len(large.indices):,}, d = 2",
        f"{seconds:.0f} s, {peak.total:.1f} GB, cost {1 - large.lower_bound / large.cost:.0e} "
        "above its bound",
        "≤ 2 GB",
    )
    cases = {f"cubes, d = {d}": cubes(n, d) for d in (2, 10, 100)}
    cases["mixtures, d = 5"] = mixtures(n)
    cases["MNIST rows"] = digits[:n].astype(float), digits[n : 2 * n].astype(float)
    del digits
    for name, (X, Y) in cases.items():
        ours, seconds = fastest(2, raykern.match, X, Y, "exact")
        cost, theirs = timed(network_simplex, X, Y)
        assert abs(ours.cost / cost - 1) < 1e-9, f"the costs differ on {name}"
        scipy = ""
        if name == "cubes, d = 2":  # once, because it takes minutes
            scipy = f", {timed(linear_sum_assignment, ot.dist(X, Y))[1] / seconds:.0f}× SciPy"
        yield (
            f"N = {n}, {name}",
            f"{seconds:.2f} s: {theirs / seconds:.1f}× `ot.emd`{scipy}; "
            f"costs differ by {abs(ours.cost / cost - 1):.0e}",
            f"≥ {10 if X.shape[1] == 100 else 4}× `ot.emd`, 1e-9",
        )
