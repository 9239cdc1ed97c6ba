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
from raykern.columns.targets import (
    column_names,
    count_left_out,
    require_every_target,
    require_one_label,
)
from raykern.columns.weights import Weighing, class_factors, require_some_weight, weights_in_column
from raykern.files import paths
from raykern.files.parquet_pieces import Piece, list_pieces
from raykern.files.table import Table
from raykern.multiscale.parquet_rows import ParquetRows
from raykern.multiscale.plan import sample_rows
from raykern.multiscale.rows import ArrayRows
from raykern.multiscale.scanning import Scan, Scanner, class_totals, joined_gaps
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
        self,
        X: Any,
        y: Any,
        groups: Any,
        weights: Any,
        selection: ColumnOptions,
        checkpoint: Checkpoint,
    ):
        rule = "With a Ray Dataset or a path as X, {} is the name of a column."
        if (names := column_names(y)) is None:
            raise ValueError(rule.format("y"))
        for name, given in ("groups", groups), ("sample_weight", weights):
            if not isinstance(given, str | None):
                raise ValueError(rule.format(name))
        if is_dataset(X):
            checkpoint.begin()
            write_dataset(X, checkpoint.at("dataset"))
            X = checkpoint.at("dataset")
        pieces, self._selection = list_pieces(paths.absolute(X)), selection
        self.pieces = [replace(piece, date_order=selection.date_order) for piece in pieces]
        header, self._checkpoint = self.pieces[0].header(), checkpoint
        self.targets = header.find_all(names)
        self.groups, self.weights = (name and header.find(name) for name in (groups, weights))
        self._aside = [name for name in (self.groups, self.weights) if name]
        self.features = selection.columns(header, names + self._aside)
        self.shape = self.pieces[-1].stop, len(self.features)

    def scan(self, options: Options, class_weight: Any, pool: Pool) -> ParquetRows:
        """Have the workers read every piece once. The schema is fitted to the sample."""
        scans, source = self._scans(options, pool), self.pieces[0].source
        count_left_out(self.shape[0], sum(scan.n_with_target for scan in scans), source)
        starts = np.cumsum([0, *(scan.n_rows for scan in scans)]).tolist()
        require_some_weight(starts[-1])
        ids = np.concatenate([scan.ids + start for scan, start in zip(scans, starts)])
        places = np.concatenate([scan.places for scan in scans])
        data = pa.concat_tables([scan.sample for scan in scans], promote_options="permissive")
        sample = Table(data, source, lambda row: f"row {places[row]}")
        sample = replace(sample, date_order=self._selection.date_order)

        classes, by_class = None, None
        if options.one_hot:
            classes, totals = class_totals(scans)
            by_class = class_factors(class_weight, classes, totals)
        targets = Targets(tuple(self.targets), classes)
        require_every_target(values := targets(sample), self.targets)
        kinds = self._selection.kinds(sample, self.features)
        schema = Schema.fitted(sample, kinds, options.likelihood.winsorized(values), ids)
        given = weights_in_column(sample, self.weights) if self.weights else None
        weighing = Weighing.fitted(given, values, by_class)
        encoder = Encoder(schema, targets, options.alpha != 0, self.weights, weighing)
        X, values, weights = encoder(sample, ids)
        groups = groups_in_column(sample, self.groups) if self.groups else None
        used = [i for i, scan in enumerate(scans) if scan.n_rows]
        return ParquetRows(
            [(self.pieces[i], starts[i]) for i in used],
            np.array([scans[i].counts for i in used]),
            joined_gaps(scans),
            encoder,
            ArrayRows(X, values, groups, weights),
            places,
            hashlib.sha256(b"".join(scan.digest for scan in scans)).hexdigest(),
            self._checkpoint,
        )

    def _scans(self, options: Options, pool: Pool) -> list[Scan]:
        require_one_label(self.targets, options.one_hot)
        wanted = sample_rows(*self.shape, options)
        scanner = Scanner(self.features + self._aside, self.targets, options.one_hot, self.weights)

        def arguments(i: int) -> tuple:
            piece = self.pieces[i]
            start, stop = np.searchsorted(wanted, [piece.start, piece.stop])
            return piece, wanted[start:stop] - piece.start

        return list(map_in_order(pool, scanner, len(self.pieces), arguments, "Reading"))
