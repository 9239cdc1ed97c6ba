"""Training rows that stay in Parquet files. Only workers read them; the rest see a sample."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
import pyarrow as pa

from raykern.columns.schema import Schema
from raykern.columns.targets import count_left_out, require_one_label
from raykern.columns.weights import Weighing, require_some_weight, weights_in_column
from raykern.data.arguments import FitArguments
from raykern.data.dataset import Dataset, Spill
from raykern.data.inputs import Inputs
from raykern.data.rows import Rows
from raykern.data.scanning import Scan, Scanner, class_totals, joined_checksums
from raykern.data.target import Target
from raykern.data.training import Reading, TrainingData, content_ids, in_memory
from raykern.files import paths
from raykern.files.parquet_pieces import ParquetPiece, list_pieces
from raykern.files.table import Table, row_number
from raykern.parallel.pool import Pool
from raykern.parallel.ray.datasets import is_dataset, write_dataset
from raykern.parallel.schedule import map_in_order
from raykern.store.checkpoint import Checkpoint


@dataclass(frozen=True)
class _TableReader:
    """Reads every piece as the sample was read."""

    scanner: Scanner
    inputs: Inputs
    target: Target
    weighing: Weighing
    out_of_fold: bool
    numbering: Schema | None

    def __call__(self, table: Table, first: int) -> Rows:
        table, column = table.filter(self.scanner.rows_to_fit(table)[0]), self.scanner.weight_column
        ids = (
            content_ids(self.numbering, table) if self.numbering else first + np.arange(len(table))
        )
        schema = self.inputs.schema  # which images lack
        X = schema(table, ids if self.out_of_fold else None) if schema else self.inputs.rows(table)
        weights = weights_in_column(table, column) if column else None
        return Rows(
            X, targets := self.target.in_table(table), None, self.weighing(weights, targets)
        )


@dataclass(frozen=True)
class _FilePiece:
    file: ParquetPiece
    reader: _TableReader
    first: int  # the number of its first row, among those that are fitted
    size: int
    counts: np.ndarray  # of the rows that have each target
    steps: tuple[Callable[[Rows], Rows], ...] = ()

    def __len__(self) -> int:
        return self.size

    def read(self) -> Rows:
        rows = self.reader(self.file.read(), self.first)
        for step in self.steps:
            rows = step(rows)
        return rows

    def of_targets(self, columns: list[int]) -> "_FilePiece":
        counts, step = self.counts[columns], partial(Rows.of_targets, columns=columns)
        return replace(self, size=int(counts[0]), counts=counts, steps=(*self.steps, step))

    def residuals(self, fitted: np.ndarray, coordinates: np.ndarray) -> "_FilePiece":
        step = partial(Rows.residuals, fitted=fitted, coordinates=coordinates)
        return replace(self, steps=(*self.steps, step))


class ParquetSource:
    """The files of an X that is out of core. A Ray Dataset is first written to the checkpoint."""

    def __init__(self, arguments: FitArguments, reading: Reading, checkpoint: Checkpoint):
        names, X, columns = arguments.named_targets(), arguments.X, reading.columns
        require_one_label(names, reading.labels)
        if is_dataset(X):
            checkpoint.begin()
            write_dataset(X, checkpoint.at("dataset"))
            X = checkpoint.at("dataset")
        self._files = list_pieces(paths.absolute(X), columns.date_order)
        header, self._checkpoint = self._files[0].header(), checkpoint
        targets = header.find_all(names)
        groups, weights = (
            name and header.find(name) for name in (arguments.groups, arguments.weights)
        )
        aside = [name for name in (groups, weights) if name]
        features = columns.columns(header, targets + aside)
        self.shape, labels = (self._files[-1].stop, len(features)), reading.labels
        self._scanner = Scanner(features + aside, targets, labels, weights, reading.allow_missing)
        self._arguments = FitArguments(None, targets[0] if labels else targets, groups, weights)
        self._reading = replace(reading, columns=columns.narrowed(header, features))

    def scan(self, wanted: np.ndarray, pool: Pool) -> TrainingData:
        """Have the workers read every piece once. The `wanted` rows become the sample."""
        files, reading, totals = self._files, self._reading, None

        def arguments(i: int) -> tuple:
            start, stop = np.searchsorted(wanted, [files[i].start, files[i].stop])
            return files[i], wanted[start:stop] - files[i].start

        scans = list(map_in_order(pool, self._scanner, len(files), arguments, "Reading"))
        count_left_out(self.shape[0], sum(scan.n_with_target for scan in scans), files[0].source)
        starts = [0, *accumulate(scan.n_rows for scan in scans)]
        require_some_weight(starts[-1])
        ids = np.concatenate([scan.ids + start for scan, start in zip(scans, starts)])
        places = np.concatenate([scan.places for scan in scans])
        cells = pa.concat_tables([scan.sample for scan in scans], promote_options="permissive")
        sample = Table(cells, files[0].source, lambda row: row_number(places[row]))
        sample = replace(sample, date_order=files[0].date_order)
        if reading.labels:
            classes, totals = class_totals(scans, reading.classes)
            reading = replace(reading, classes=classes)
        data = in_memory(replace(self._arguments, X=sample), reading, ids, totals, pool)
        return replace(data, dataset=self._dataset(data, scans, starts))

    def _dataset(self, sample: TrainingData, scans: list[Scan], starts: list[int]) -> Dataset:
        schema, target, weighing = sample.inputs.schema, sample.target, sample.weighing
        folding = self._reading.out_of_fold, sample.numbering
        reader = _TableReader(self._scanner, sample.inputs, target, weighing, *folding)
        pieces = tuple(
            _FilePiece(file, reader, start, scan.n_rows, scan.counts)
            for file, scan, start in zip(self._files, scans, starts)
            if scan.n_rows
        )
        digests = {  # the same cells give other coordinates under another schema
            "data": b"".join(scan.digest for scan in scans),
            "columns": json.dumps([schema and schema.to_json(), target.names]).encode(),
        }
        spill = Spill(
            self._checkpoint,
            {name: hashlib.sha256(content).hexdigest() for name, content in digests.items()},
            joined_checksums(scans),
            bool(self._scanner.weight_column or weighing.by_class),
        )
        return Dataset(pieces, sample.dataset.resident, spill)
