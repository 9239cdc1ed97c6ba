"""Out of core, from Parquet, on Ray."""

import tempfile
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
from jobs.benchmarks.parquet_data import as_table, write_rows
from jobs.benchmarks.processes import cpu_times, outside_the_workers


def run(settings: Settings) -> Iterator[Row]:
    small, per_row = settings.size(1_000_000, 150), []
    Z, truth = smooth_rows(10_000, noise=0, seed=999)
    model = raykern.MultiscaleRegressor(backend="ray", random_state=0)
    with settings.warm("ray"), tempfile.TemporaryDirectory() as folder:
        for n in small, 10 * small:
            data = write_rows(f"{folder}/{n}", n, 8)
            with model:
                with peak_memory() as peak, stage_times() as stages, outside_the_workers() as idle:
                    seconds = timed(model.fit, data, "y")[1]
                error = np.sqrt(np.mean((model.predict(as_table(Z)) - truth) ** 2))
                if n == small:
                    predictions = list(_predictions(model, folder, 4 * small))
            per_row.append(seconds / n)
            measured = f"{seconds:.0f} s, {peak.total:.1f} GB in all, RMSE {error:.3f}"
            yield f"{n:,} × 8 rows", measured
    yield "its driver and coordinator", peak.of_driver_and_coordinator()
    yield "its time per row, against the smaller fit's", f"{per_row[1] / per_row[0]:.2f}×"
    yield "its stages", in_seconds(stages)
    outside = f"{idle.seconds / seconds:.1%} ({idle.seconds:.1f} s)"
    yield "its share of time in which no worker is in a task", outside
    yield from predictions


def _predictions(model: raykern.MultiscaleRegressor, folder: str, n: int) -> Iterator[Row]:
    data = write_rows(f"{folder}/queries", n, 8)
    for kind, out in ("one file", "out.parquet"), ("a folder", "out/"):
        with cpu_times() as cpu:
            seconds = timed(model.predict_parquet, data, f"{folder}/{out}")[1]
        share = cpu["driver"] / sum(cpu.values())
        yield (
            f"the smaller model predicts {n:,} rows into {kind}: the driver's share of the CPU",
            f"{share:.1%}, at {n / seconds:,.0f} rows a second",
        )
