"""Cases and controls, mass that stays behind, and other costs."""

from collections.abc import Iterator

import numpy as np
import ot
from scipy.optimize import linear_sum_assignment

import raykern
from jobs.benchmarks.clouds import cubes
from jobs.benchmarks.harness import Heading, Row, Settings, peak_memory, timed
from jobs.benchmarks.plans import weighted

OPTIONS = {"mass": 0.9}, {"cost": "euclidean"}, {"cost": "cosine"}


def run(settings: Settings) -> Iterator[Row]:
    yield from _controls(settings)
    n = settings.size(5000, 100)
    yield Heading(f"{n} against {round(0.7 * n)} points", "raykern", "POT", "costs differ by")
    for d in 2, 10:
        problem = weighted(*cubes(n, d), 0.7)
        for options in OPTIONS:
            raykern.transport_plan(problem[0][:300], problem[1][:200], **options)
            runs = [
                (
                    *timed(raykern.transport_plan, *problem, **options),
                    *timed(_pot, *problem, **options),
                )
                for _ in range(settings.size(3, 1))
            ]
            (found, _, cost, _), (ours, theirs) = runs[0], np.median([run[1::2] for run in runs], 0)
            assert (apart := abs(found.cost / cost - 1)) < 1e-9, f"the costs differ with {options}"
            ((name, value),) = options.items()
            times = f"{ours:.2f} s", f"{theirs:.2f} s ({theirs / ours:.1f}×)"
            yield f"`{name}={value!r}`, d = {d}", *times, f"{apart:.0e}"


def _pot(
    X: np.ndarray,
    Y: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    cost: str = "sqeuclidean",
    mass: float = 1,
) -> float:
    C = ot.dist(X, Y, cost)
    if mass < 1:
        return float(np.vdot(ot.partial.partial_wasserstein(a, b, C, mass, numItermax=10**9), C))
    return float(np.vdot(ot.emd(a, b, C, numItermax=10**9), C))


def _controls(settings: Settings) -> Iterator[Row]:
    """The cases lie in the controls' tail, where they compete for them."""
    rng, n, m = np.random.default_rng(0), settings.size(2000, 20), settings.size(200_000, 2000)
    cases, controls = rng.normal(1, 0.7, (n, 8)), rng.standard_normal((m, 8))
    raykern.match(cases[:20], controls[:2000])
    with peak_memory() as peak:
        found, seconds = timed(raykern.match, cases, controls)
    assert found.lower_bound is not None
    proof = f"{1 - found.lower_bound / found.cost:.0e} above its bound"
    yield f"{n:,} cases and {m:,} controls, d = 8", f"{seconds:.1f} s, {peak.total:.1f} GB, {proof}"
    found, ours = timed(raykern.match, cases, some := controls[: m // 10])
    best, theirs = timed(lambda: (C := ot.dist(cases, some))[linear_sum_assignment(C)].mean())
    assert abs(found.cost / best - 1) < 1e-9, "the costs differ"
    yield (
        f"the same with {len(some):,} controls",
        f"{ours:.1f} s; SciPy's cost, which takes {theirs:.1f} s",
    )
