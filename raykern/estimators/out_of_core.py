"""Data that stays where it is: a Parquet file or folder, or a Ray Dataset."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.multiscale.options import Options
from raykern.multiscale.parquet_rows import ParquetRows, scan_piece
from raykern.multiscale.plan import sample_rows
from raykern.multiscale.pool import Pool, Progress
from raykern.multiscale.schedule import map_in_order
from raykern.runtime.datasets import dataset_batches, is_dataset, write_dataset
from raykern.store.checkpoint import Checkpoint
from raykern.tables import files
from raykern.tables.encoder import Encoder, distinct_labels
from raykern.tables.parquet_pieces import Piece, list_pieces
from raykern.tables.table import Table


def is_out_of_core(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) or is_dataset(X)


def tables_of(X: Any) -> Iterator[Table]:
    """The rows in order, a bounded number at a time."""
    if not is_dataset(X):
        yield from map(Piece.read, list_pieces(files.absolute(X)))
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


class Source:
    """The pieces of out-of-core data, and the names of its features and targets."""

    def __init__(self, X: Any, y: Any, features: Sequence[str], checkpoint: Checkpoint):
        names = [y] if isinstance(y, str) else y
        if not (
            isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)
        ):
            raise ValueError("With a Ray Dataset or a path as X, y is the name of a column.")
        if is_dataset(X):
            checkpoint.begin()
            write_dataset(X, checkpoint.at("dataset"))
            X = checkpoint.at("dataset")
        self.pieces = list_pieces(files.absolute(X))
        header = self.pieces[0].header()
        self.targets = list(map(header.find, names))
        chosen = map(header.find, features) if features else header.names
        self.features = [name for name in chosen if name not in self.targets]
        if not self.features:
            raise ValueError(f"{header.source} has no column besides the target.")
        self.shape = self.pieces[-1].stop, len(self.features)

    def scan(self, options: Options, pool: Pool, progress: Progress) -> ParquetRows:
        """Have the workers read every piece once, for the sample, the classes and a digest."""
        rows, columns = sample_rows(*self.shape, options), self.features + self.targets
        summarise = partial(distinct_labels, self.targets[0] if options.one_hot else None)

        def arguments(i: int) -> tuple:
            piece = self.pieces[i]
            start, stop = np.searchsorted(rows, [piece.start, piece.stop])
            return scan_piece, piece, columns, rows[start:stop], summarise

        samples, digests, labels = zip(
            *map_in_order(pool, len(self.pieces), arguments, "Reading", progress)
        )
        classes = np.unique(np.concatenate(labels)) if options.one_hot else None
        encoder = Encoder(tuple(self.features), tuple(self.targets), classes)
        data = pa.concat_tables(samples, promote_options="permissive")
        sample = Table(data, self.pieces[0].source, lambda row: f"row {rows[row]}")
        digest = hashlib.sha256(b"".join(digests)).hexdigest()
        return ParquetRows(self.pieces, encoder, encoder(sample), digest)
