"""Data that stays where it is: a Parquet file or folder, or a Ray Dataset."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from raykern.files import paths
from raykern.files.parquet_pieces import list_pieces
from raykern.files.table import Table
from raykern.parallel.ray.datasets import dataset_batches, is_dataset


def is_out_of_core(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) or is_dataset(X)


def header_of(X: Any) -> Table:
    """The columns, without any row."""
    if not is_dataset(X):
        return list_pieces(paths.absolute(X))[0].header()
    return Table(pa.table(dict.fromkeys(X.columns(), pa.nulls(0))), "The dataset")


def tables_of(X: Any, names: Sequence[str] = ()) -> Iterator[Table]:
    """The rows in order, a bounded number at a time. If `names` are given, other columns may be
    left out."""
    if not is_dataset(X):
        pieces = list_pieces(paths.absolute(X))
        only = tuple(filter(None, map(pieces[0].header().lookup, names))) or None
        yield from (replace(piece, only=only).read() for piece in pieces)
        return
    start = 0
    for batch in dataset_batches(X):
        yield Table(batch, "The dataset", partial(_row_after, start))
        start += len(batch)
    if not start:
        raise ValueError("The dataset has no rows.")


def _row_after(start: int, row: int) -> str:
    return f"row {start + row}"


class TemporaryFolder:
    """Removed with the last reference to it."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="raykern-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
