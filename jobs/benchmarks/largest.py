"""A hundred million rows in clusters of 250: fitted, saved and asked."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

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
from jobs.benchmarks.processes import cpu_times


def run(settings: Settings) -> Iterator[Row]:
    """It needs 40 GB in the temporary folder."""
    large, per_row = settings.size(100_000_000, 2500), []
    Z, truth = smooth_rows(10_000, 4, noise=0, seed=999)
    with settings.warm("ray"):
        for n in large // 10, large:
            with tempfile.TemporaryDirectory() as name:
                folder, data = Path(name), write_rows(f"{name}/data", n, 4)
                model = raykern.MultiscaleRegressor(
                    n_clusters=n // 250, backend="ray", random_state=0, checkpoint=folder / "work"
                )
                with peak_memory() as peak, stage_times() as stages:
                    with model:
                        with cpu_times() as cpu:
                            fitting = timed(model.fit, data, "y")[1]
                        saving = timed(model.save, folder / "model")[1]
                    del model
                    sizes = {part: _gigabytes(folder / part) for part in ("work", "model")}
                    shutil.rmtree(folder / "work")
                    loaded, loading = timed(raykern.load, folder / "model")
                    with loaded:
                        found, asking = timed(loaded.predict, as_table(Z))
                files = sum(path.is_file() for path in (folder / "model").rglob("*"))
            per_row.append((fitting + saving) / n)
            yield (
                f"{n:,} × 4 rows",
                f"fitted in {fitting:.0f} s, saved in {saving:.0f} s, loaded in {loading:.0f} s; "
                f"10,000 rows then take {asking:.0f} s, with an RMSE of "
                f"{np.sqrt(np.mean((found - truth) ** 2)):.3f}",
            )
    yield "its peak memory, all processes", f"{peak.total:.1f} GB"
    yield "its driver and coordinator", peak.of_driver_and_coordinator()
    ratio = f"{per_row[1] / per_row[0]:.2f}×"
    yield "its time per row to fit and save, against the smaller's", ratio
    yield "its stages", in_seconds(stages)
    used = {role: cpu[role] for role in ("workers", "coordinator")}
    yield "its fit's CPU time", in_seconds(used)
    stored = f"{sizes['work']:.1f} GB, and {sizes['model']:.1f} GB in {files} files"
    yield "its checkpoint, and its model", stored


def _gigabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*")) / 1e9
