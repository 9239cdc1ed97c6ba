"""Out of core, from Parquet, on Ray."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import raykern
from jobs.benchmarks.harness import (
    Row,
    Settings,
    peak_memory,
    smooth_rows,
    stage_times,
    timed,
    warm,
)


def run(settings: Settings) -> Iterator[Row]:
    per_file, per_row = settings.size(250_000, 200), []
    Z, truth = smooth_rows(10_000, noise=0, seed=999)
    with warm("ray"):
        for n_files in 4, 40:
            n, model = (
                n_files * per_file,
                raykern.MultiscaleRegressor(backend="ray", random_state=0),
            )
            with tempfile.TemporaryDirectory() as folder, model:
                for i in range(n_files):
                    X, y = smooth_rows(per_file, seed=i)
                    parquet.write_table(
                        _table(X).append_column("y", [y]), f"{folder}/{i:02}.parquet"
                    )
                with peak_memory() as peak, stage_times() as stages:
                    seconds = timed(model.fit, folder, "y")[1]
                error = np.sqrt(np.mean((model.predict(_table(Z)) - truth) ** 2))
            per_row.append(seconds / n)
            measured = f"{seconds:.0f} s, {peak.total:.1f} GB in all, RMSE {error:.3f}"
            yield f"{n:,} × 8 rows", measured, ""
    coordinator = max(size for name, size in peak.by_name.items() if "Coord" in name)
    memory = f"{peak.by_name['driver']:.2f} GB and {coordinator:.2f} GB"
    yield "its driver and coordinator", memory, "≤ 1.5 GB each"
    yield "its time per row, against the smaller fit's", f"{per_row[1] / per_row[0]:.2f}×", "≤ 1.5×"
    passes = "Reading", "Routing rows", "Sorting", "Factoring"
    serial = seconds - sum(stages.get(name, 0) for name in passes)
    yield (
        "its share outside the workers' passes",
        f"{serial / seconds:.1%} ({serial:.0f} s)",
        "≤ 5%",
    )


def _table(X: np.ndarray) -> pa.Table:
    return pa.table({f"x{i}": column for i, column in enumerate(X.T)})
