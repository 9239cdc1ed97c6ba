"""The first pass over Parquet rows, which yields the sample that a fit is planned on."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from raykern.columns.cells import decoded, typed_labels
from raykern.columns.target_values import distinct_labels, has_target, indicators, rows_to_fit
from raykern.columns.weights import weights_in_column
from raykern.data.missing_checksums import followed_by, missing_checksums
from raykern.files.parquet_pieces import ParquetPiece
from raykern.files.table import Table


@dataclass(frozen=True)
class Scan:
    """A worker's first look at a piece. Most of it is of the rows that are fitted."""

    n_with_target: int  # whatever their weights
    n_rows: int
    sample: pa.Table
    ids: np.ndarray  # of the sample, among those rows
    places: np.ndarray  # of the sample, in the whole of the data
    counts: np.ndarray  # of the rows that have each target
    checksums: list[int]  # a checksum of the rows that lack it
    labels: np.ndarray | None
    totals: np.ndarray | None  # the weight of each label's rows
    digest: bytes  # of all the rows


@dataclass(frozen=True)
class Scanner:
    columns: list[str]
    targets: list[str]
    labels: bool
    weight_column: str | None
    allow_missing: bool

    def __call__(self, piece: ParquetPiece, sampled: np.ndarray) -> Scan:
        table, digest = piece.read().select(self.columns + self.targets), hashlib.sha256()
        for column in table.data.columns:
            values = decoded(column).to_numpy()
            digest.update(
                repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
            )
        kept, n_with_target = self.rows_to_fit(table)
        rows = sampled[kept[sampled]]
        present = [has_target(table, [name], self.labels)[kept] for name in self.targets]
        labelled = self.labels and kept.any()
        labels, totals = self._classes(table.filter(kept)) if labelled else (None, None)
        return Scan(
            n_with_target,
            int(kept.sum()),
            table.data.take(rows),
            np.cumsum(kept)[rows] - 1,
            rows + piece.start,
            np.sum(present, axis=1),
            missing_checksums(~np.transpose(present)),
            labels,
            totals,
            digest.digest(),
        )

    def rows_to_fit(self, table: Table) -> tuple[np.ndarray, int]:
        return rows_to_fit(table, self.targets, self.labels, self.weight_column, self.allow_missing)

    def _classes(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        labels, name = distinct_labels(table, self.targets[0]), self.weight_column
        slots = np.searchsorted(labels, typed_labels(table, self.targets[0]))
        return labels, np.bincount(slots, weights_in_column(table, name) if name else None)


def joined_checksums(scans: list[Scan]) -> list[int]:
    """Those of all the pieces together."""
    checksums = scans[0].checksums
    for scan in scans[1:]:
        checksums = followed_by(checksums, scan.checksums, scan.n_rows)
    return checksums


def class_totals(scans: list[Scan], promised: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The labels, which are those of all the pieces unless others were promised, and the weight
    of each."""
    labels = np.concatenate([scan.labels for scan in scans if scan.labels is not None])
    totals = np.concatenate([scan.totals for scan in scans if scan.totals is not None])
    classes = np.unique(labels if promised is None else promised)
    seen, slots = np.unique(labels, return_inverse=True)
    return classes, np.bincount(slots, totals) @ indicators(seen, classes)
