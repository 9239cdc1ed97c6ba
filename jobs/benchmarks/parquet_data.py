"""The smooth rows as folders of Parquet files."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from jobs.benchmarks.harness import smooth_rows
from raykern.files import paths

ROWS_PER_FILE = 250_000


def as_table(X: np.ndarray) -> pa.Table:
    return pa.table({f"x{i}": column for i, column in enumerate(X.T)})


def with_steps(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A target for which trees earn a weight."""
    return y + np.floor(3 * X[:, 0]) % 2 * np.sign(X[:, 1])


def write_rows(folder: str, n: int, d: int, has_steps: bool = False) -> str:
    """At a path or a URI, with the target in the column "y"."""
    paths.make_folder(folder)
    for i, start in enumerate(range(0, n, ROWS_PER_FILE)):
        X, y = smooth_rows(min(ROWS_PER_FILE, n - start), d, seed=i)
        y = with_steps(X, y) if has_steps else y
        system, path = paths.resolve(paths.join(folder, f"{i:04}.parquet"))
        parquet.write_table(as_table(X).append_column("y", [y]), path, filesystem=system)
    return folder
