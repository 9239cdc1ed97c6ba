"""Matching: excess cost against time."""

import warnings
from collections.abc import Iterator

import ot
from ot.bsp import compute_bspot_bijection

import raykern
from jobs.benchmarks.clouds import cubes
from jobs.benchmarks.exact_transport import network_simplex
from jobs.benchmarks.frontier import Curves, draw
from jobs.benchmarks.harness import Row, Settings, timed


def run(settings: Settings) -> Iterator[Row]:
    X, Y = cubes(settings.size(4096, 600), 10)
    for method in "exact", "multiscale":  # loads the compiled code
        raykern.match(X[:600], Y[:600], method, backend="local")

    def ours(method: str, refine: int | str = "auto") -> float:
        with warnings.catch_warnings(action="ignore"):  # that the rounds ran out
            return raykern.match(X, Y, method, backend="local", refine=refine).cost

    def bsp(plans: int) -> float:
        return ((X - Y[compute_bspot_bijection(X, Y, n_plans=plans)[1]]) ** 2).sum(axis=1).mean()

    def sinkhorn(share: float) -> float:
        cost = ot.dist(X, Y)
        return (ot.sinkhorn([], [], cost, share * cost.mean(), stopThr=1e-6) * cost).sum()

    runs = {
        "raykern multiscale, by rounds": {r: timed(ours, "multiscale", r) for r in (0, 2, 4, 8)},
        "raykern exact": {"": timed(ours, "exact")},
        "POT bsp, by plans": {plans: timed(bsp, plans) for plans in (4, 64, 1024)},
        "POT Sinkhorn, by strength": {share: timed(sinkhorn, share) for share in (0.03, 0.01)},
        "POT emd": {"": (optimum := timed(network_simplex, X, Y))},
    }
    curves: Curves = {}
    for method, found in runs.items():
        assert isinstance(found, dict)
        curves[method] = [
            (str(label), seconds, round(100 * (cost / optimum[0] - 1), 7) + 0)
            for label, (cost, seconds) in found.items()
        ]
        cells = (f"{f'{k}: ' * bool(k)}{e:.2f}% in {s:.2g} s" for k, s, e in curves[method])
        yield method, "; ".join(cells)
    assert curves["raykern exact"][0][2] == 0, "the exact costs differ"
    if settings.plots is not None:
        title = f"Matching {len(X):,} points in 10 dimensions"
        path = settings.plots / "transport-frontier.png"
        draw(path, curves, title, "cost over the optimum, %", value="symlog", linthresh=0.1)
