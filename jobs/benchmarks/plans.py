"""Plans between weighted clouds."""

from collections.abc import Iterator

import numpy as np
import ot
from sklearn.datasets import load_sample_images

import raykern
from jobs.benchmarks.clouds import cubes, mixtures
from jobs.benchmarks.harness import Heading, Row, Settings, peak_memory, timed

Problem = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def weighted(X: np.ndarray, Y: np.ndarray, share: float) -> Problem:
    """With a share of Y's rows, and log-normal weights."""
    rng, Y = np.random.default_rng(1), Y[: round(share * len(Y))]
    a, b = (rng.lognormal(0, 1, len(cloud)) for cloud in (X, Y))
    return X, Y, a / a.sum(), b / b.sum()


def images(side: int) -> Problem:
    """The brightness in the middle of scikit-learn's two photographs."""
    a, b = (own[85:, 192:][:side, :side].sum(axis=2).ravel() for own in load_sample_images().images)
    grid = np.indices((side, side)).reshape(2, -1).T / side
    return grid, grid, a / a.sum(), b / b.sum()


def network_simplex(X: np.ndarray, Y: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    cost = ot.dist(X, Y)
    return float(np.vdot(ot.emd(a, b, cost, numItermax=10**9), cost))


def run(settings: Settings) -> Iterator[Row]:
    raykern.transport_plan(*weighted(*cubes(3000, 2), 0.7), "multiscale", certify=True)
    yield from _images(settings)
    yield from _on_ray(settings)
    yield from _exact(settings)  # last, or the peer's matrix would count as our memory


def _images(settings: Settings) -> Iterator[Row]:
    side = settings.size(256, 16)
    with peak_memory() as peak:
        found, seconds = timed(raykern.transport_plan, *images(side), "exact")
    duality_gap = 1 - found.lower_bound / found.cost
    assert duality_gap < 1e-9, "the plan is not optimal"
    measured = f"{seconds:.0f} s, {peak.total:.1f} GB, {duality_gap:.0e} above its bound"
    yield f"exact, two images of {side} × {side}", measured


def _on_ray(settings: Settings) -> Iterator[Row]:
    def solved(n: int, d: int) -> tuple:
        problem = weighted(*cubes(n, d), 0.6)
        return timed(raykern.transport_plan, *problem, "multiscale", certify=True, backend="ray")

    with settings.warm("ray"):
        solved(3000, 2)
        for d in 2, 3:
            short = solved(n := settings.size(100_000, 200), d)[1]
            with peak_memory() as peak:
                found, long = solved(10 * n, d)
            yield (
                f"multiscale, certified, on Ray, {10 * n:,} against {6 * n:,} points, d = {d}",
                f"a duality gap of {1 - found.lower_bound / found.cost:.3%}, {peak.total:.1f} GB, "
                f"{long / short:.1f}× the time of a tenth ({long:.0f} and {short:.1f} s)",
            )


def _exact(settings: Settings) -> Iterator[Row]:
    n = settings.size(5000, 100)
    cases = {f"cubes, d = {d}": cubes(n, d) for d in (2, 10, 100)}
    cases["mixtures, d = 5"] = mixtures(n)
    cases["one normal distribution, d = 10"] = tuple(
        np.random.default_rng(0).normal(size=(2, n, 10))
    )
    yield Heading(
        f"exact, {n} against {round(0.7 * n)} points", "raykern", "POT's `emd`", "costs differ by"
    )
    for name, clouds in cases.items():
        X, Y, a, b = problem = weighted(*clouds, 0.7)
        runs = [
            (*timed(raykern.transport_plan, *problem, "exact"), *timed(network_simplex, *problem))
            for _ in range(settings.size(3, 1))
        ]
        (found, _, cost, _), (ours, theirs) = runs[0], np.median([run[1::2] for run in runs], 0)
        miss = max(np.abs(found.plan.sum(axis) - own).max() for axis, own in ((1, a), (0, b)))
        assert abs(found.cost / cost - 1) < 1e-9 and miss < 1e-12, f"the plan is wrong on {name}"
        yield name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{abs(found.cost / cost - 1):.0e}"
