"""Data that stays where it is: a Parquet file or folder, or a Ray Dataset."""

import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.columns.encoder import Encoder, Targets
from raykern.columns.groups import groups_in_column
from raykern.columns.kinds import ColumnOptions
from raykern.columns.schema import Schema
from raykern.columns.targets import column_names, count_left_out, require_one_label
from raykern.files import paths
from raykern.files.parquet_pieces import Piece, list_pieces
from raykern.files.table import Table
from raykern.multiscale.parquet_rows import ParquetRows
from raykern.multiscale.plan import sample_rows
from raykern.multiscale.scanning import scan_piece
from raykern.parallel.pool import Pool
from raykern.parallel.ray.datasets import dataset_batches, is_dataset, write_dataset
from raykern.parallel.schedule import map_in_order
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.options import Options


def is_out_of_core(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) or is_dataset(X)


def tables_of(X: Any) -> Iterator[Table]:
    """The rows in order, a bounded number at a time."""
    if not is_dataset(X):
        yield from map(Piece.read, list_pieces(paths.absolute(X)))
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

    def __init__(
        self, X: Any, y: Any, groups: Any, selection: ColumnOptions, checkpoint: Checkpoint
    ):
        if (names := column_names(y)) is None:
            raise ValueError("With a Ray Dataset or a path as X, y is the name of a column.")
        if not isinstance(groups, str | None):
            raise ValueError("With a Ray Dataset or a path as X, groups is the name of a column.")
        if is_dataset(X):
            checkpoint.begin()
            write_dataset(X, checkpoint.at("dataset"))
            X = checkpoint.at("dataset")
        pieces, self._selection = list_pieces(paths.absolute(X)), selection
        self.pieces = [replace(piece, date_order=selection.date_order) for piece in pieces]
        header, self._checkpoint = self.pieces[0].header(), checkpoint
        self.targets, self.groups = header.find_all(names), [header.find(groups)] if groups else []
        self.features = selection.columns(header, names + self.groups)
        self.shape = self.pieces[-1].stop, len(self.features)

    def scan(self, options: Options, pool: Pool) -> ParquetRows:
        """Have the workers read every piece once. The schema is fitted to the sample."""
        require_one_label(self.targets, options.one_hot)
        wanted, source = sample_rows(*self.shape, options), self.pieces[0].source

        def arguments(i: int) -> tuple:
            piece = self.pieces[i]
            start, stop = np.searchsorted(wanted, [piece.start, piece.stop])
            rows = wanted[start:stop] - piece.start
            return (
                piece,
                [*self.features, *set(self.groups) - set(self.targets)],
                self.targets,
                options.one_hot,
                rows,
            )

        scans = list(map_in_order(pool, scan_piece, len(self.pieces), arguments, "Reading"))
        starts = np.cumsum([0, *(scan.n_rows for scan in scans)]).tolist()
        count_left_out(self.shape[0], starts[-1], source)
        ids = np.concatenate([scan.ids + start for scan, start in zip(scans, starts)])
        places = np.concatenate([scan.places for scan in scans])
        data = pa.concat_tables([scan.sample for scan in scans], promote_options="permissive")
        sample = Table(data, source, lambda row: f"row {places[row]}")
        sample = replace(sample, date_order=self._selection.date_order)

        labels = [scan.labels for scan in scans if scan.labels is not None]
        targets = Targets(
            tuple(self.targets), np.unique(np.concatenate(labels)) if labels else None
        )
        kinds = self._selection.kinds(sample, self.features)
        schema = Schema.fitted(sample, kinds, targets(sample), ids)
        encoder = Encoder(schema, targets, held_out=options.alpha != 0)
        digest = hashlib.sha256(b"".join(scan.digest for scan in scans)).hexdigest()
        pieces = [(p, start) for p, start, scan in zip(self.pieces, starts, scans) if scan.n_rows]
        groups = groups_in_column(sample, *self.groups) if self.groups else None
        return ParquetRows(
            pieces, starts[-1], encoder, encoder(sample, ids), digest, self._checkpoint, groups
        )
