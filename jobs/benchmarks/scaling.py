"""Efficiency and scaling of the fit."""

from collections.abc import Iterator

import numpy as np

import raykern
from jobs.benchmarks.harness import (
    Row,
    Settings,
    in_seconds,
    peak_memory,
    smooth_rows,
    stage_times,
    timed,
)
from jobs.benchmarks.processes import cpu_times, outside_the_workers
from raykern.kernels import Matern
from raykern.linalg.cpu import CpuDevice
from raykern.parallel.machine import core_count
from raykern.parallel.threads import one_blas_thread
from raykern.tuning.options import Options


def run(settings: Settings) -> Iterator[Row]:
    yield from _stage(settings)
    yield from _clustering(settings)
    with settings.warm("ray"):
        yield from _rows(settings)
        yield from _workers(settings)
        X, y = smooth_rows(settings.size(50_000, 150), 3, noise=0)
        for name, target in ("smooth", y), ("noisy", smooth_rows(len(X), 3)[1]):
            model = raykern.MultiscaleRegressor(alpha=0, backend="ray", random_state=0)
            miss = np.abs(model.fit(X, target).predict(X) - target).max() / np.ptp(target)
            what = f"`alpha=0`, {len(X):,} × 3, {name} target: worst miss over its range"
            yield what, f"{miss:.0e}"
    settings.stop_ray()  # its idle processes would share the cores
    yield from _whole_fit(settings)  # last, or what it leaves behind would count as others' memory


def _stage(settings: Settings) -> Iterator[Row]:
    rng, device = np.random.default_rng(0), CpuDevice()
    for m, d, dtype in (3000, 784, "float32"), (3000, 87, "float32"), (1500, 8, "float64"):
        m = settings.size(m, 200)
        points = device.put((rng.standard_normal((m, d)) / np.sqrt(4 * d)).astype(dtype))
        A, B, C = rng.random((3, m, m)).astype(dtype)
        ratios = []
        with one_blas_thread():
            for _ in range(7):  # in turns, because the machine's speed drifts
                ours = timed(points.cholesky, Matern(2.5), np.full(m, 0.01), dtype, 0)[1]
                gemm = 2 * m**3 / timed(np.matmul, A, B, out=C)[1]
                ratios.append((m * m * d + m**3 / 3) / ours / gemm)
        what = f"Gram + Cholesky against the GEMM rate, {m} × {d}, {dtype}"
        yield what, f"{np.median(ratios):.0%} of {gemm / 1e9:.0f} GFLOP/s"


def _whole_fit(settings: Settings) -> Iterator[Row]:
    """In this process. Each core's GEMM rate is taken before each fit."""
    settings.warm("local").close()
    (X, y), m = smooth_rows(settings.size(1_000_000, 150)), 1500
    (A, B, C), runs = np.random.default_rng(0).random((3, m, m)), []
    for seed in range(settings.size(3, 1)):
        with one_blas_thread():
            gemm = 2 * m**3 / np.median([timed(np.matmul, A, B, out=C)[1] for _ in range(5)])
        with raykern.MultiscaleRegressor(trees=False, backend="local", random_state=seed) as model:
            with stage_times() as stages:
                seconds = timed(model.fit, X, y)[1]
            counts = np.array([model.n_clusters_, Options().cluster_count(*X.shape)])
            sizes = len(X) * np.minimum((1 + model.overlap_) / counts, 1)
            flops = counts * (sizes**2 * X.shape[1] + sizes**3 / 3)
        ratio, unpooled = seconds * gemm * core_count() / flops
        runs.append((ratio, unpooled, seconds, in_seconds(stages)))
    ratio, unpooled, seconds, parts = sorted(runs)[len(runs) // 2]
    what = f"{len(X):,} × 8, `trees=False`, over its factors' time at the float64 GEMM rate"
    yield what, f"{ratio:.2f}× ({seconds:.1f} s: {parts})"
    yield (
        "the same time, over that of the larger factors of a fit that does not pool",
        f"{unpooled:.2f}×",
    )


def _clustering(settings: Settings) -> Iterator[Row]:
    from k_means_constrained import KMeansConstrained
    from sklearn.datasets import make_blobs

    n = settings.size(20_000, 200)
    raykern.BalancedClustering(10).fit(smooth_rows(n // 4, 50)[0])  # loads the compiled code
    for name, X in (
        ("25 blobs", make_blobs(n, 50, centers=25, cluster_std=4, random_state=0)[0]),
        ("normal", np.random.default_rng(0).standard_normal((n, 50))),
    ):
        ours, seconds = timed(raykern.BalancedClustering(10, random_state=0).fit, X)
        # One start of the peer's default ten on the normal rows, where each takes a hundred steps.
        starts = 10 if name != "normal" else 1
        peer = KMeansConstrained(10, n // 10, n // 10, n_init=starts, random_state=0)
        theirs = timed(peer.fit, X)[1]
        yield (
            f"balanced clustering, {n:,} × 50 into 10, {name}, against k-means-constrained",
            f"{seconds:.2f} s against {theirs:.1f} s, "
            f"inertia {ours.inertia_ / peer.inertia_ - 1:+.2%}",
        )


def _rows(settings: Settings) -> Iterator[Row]:
    def fit(n: int) -> tuple[float, float]:
        """Seconds and gigabytes."""
        model = raykern.MultiscaleRegressor(backend="ray", n_workers=2, random_state=0)
        with model, peak_memory() as peak:
            seconds = timed(model.fit, *smooth_rows(n))[1]
        return seconds, peak.total

    n = settings.size(100_000, 100)
    (short, small), (long, large) = fit(n), fit(10 * n)
    yield (
        f"{10 * n:,} × 8 rows against {n:,} × 8",
        f"time {long / short:.1f}× ({long:.0f} s), memory {large / small:.1f}× ({large:.1f} GB)",
    )


def _workers(settings: Settings) -> Iterator[Row]:
    """Without the memory's sampler, which would take its time from two workers but not from one."""
    X, y = smooth_rows(settings.size(300_000, 150))

    def fit(n_workers: int) -> tuple[float, float, float]:
        """Seconds: in all, outside the workers, and of CPU time in Ray's own processes."""
        model = raykern.MultiscaleRegressor(backend="ray", n_workers=n_workers, random_state=0)
        with model, cpu_times() as cpu, outside_the_workers() as idle:
            seconds = timed(model.fit, X, y)[1]
        return seconds, idle.seconds, cpu["rest"]

    runs = [(fit(1), fit(2)) for _ in range(settings.size(3, 1))]
    (one, _, _), (two, serial, rays) = np.median(runs, axis=0)
    yield (
        f"two one-thread workers against one, the whole fit, {len(X):,} × 8, medians of three",
        f"{one / two:.2f}× ({one:.1f} and {two:.1f} s)",
    )
    yield "of that: outside the workers, and Ray's own CPU", f"{serial:.1f} and {rays:.1f} s"
