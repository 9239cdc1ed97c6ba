"""Training rows that stay in Parquet files. Only workers read them; the rest see a sample."""

import hashlib
import json
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pyarrow as pa

from raykern.columns.encoder import Encoder, rows_to_fit
from raykern.files.parquet_pieces import Piece
from raykern.files.table import Table
from raykern.gp.mean import MeanFunction
from raykern.linalg.least_squares import Basis
from raykern.multiscale.model import Part, StoredPart
from raykern.multiscale.plan import Plan
from raykern.multiscale.rows import (
    ArrayRows,
    Batch,
    CellRows,
    Routing,
    by_cluster,
    digests,
    route_block,
    weights_at,
)
from raykern.multiscale.shuffle import Run, Shuffle, Staged
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.store.arrays import ArrayFile
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.options import Options

BUCKET_BYTES = 4 << 20  # ranged reads of less are mostly latency


@dataclass(frozen=True)
class ParquetRows:
    pieces: list[tuple[Piece, int]]  # each with the number of rows that were encoded before it
    counts: np.ndarray  # of each piece's rows that have each named target
    gaps: list[int]  # the same for two targets that the same rows have
    encoder: Encoder
    sampled: ArrayRows
    places: np.ndarray  # of the sampled rows, in the files
    digest: str
    checkpoint: Checkpoint  # which takes the rows, sorted by cluster
    columns: list[int] | None = None  # the targets to fit, if not all

    @property
    def shape(self) -> tuple[int, int]:
        return int(self._sizes.sum()), self.sampled.shape[1]

    @property
    def _sizes(self) -> np.ndarray:
        return self.counts[:, self.columns[0] if self.columns else self.counts.sum(0).argmax()]

    def fingerprint(self) -> dict[str, str]:
        """The same cells give other coordinates under another schema."""
        encoder, sampled = self.encoder, self.sampled
        reading = json.dumps([encoder.schema.to_json(), encoder.targets.names, self.columns])
        found = {"data": self.digest, "columns": hashlib.sha256(reading.encode()).hexdigest()}
        return found | digests(groups=sampled.groups, weights=sampled.weights)

    def sample(self, options: Options) -> ArrayRows:
        return self.sampled

    def gap_patterns(self) -> list[int]:
        return self.gaps

    def of_targets(self, columns: list[int]) -> "ParquetRows":
        places = self.places[self.sampled.has(columns)]
        return replace(
            self, sampled=self.sampled.of_targets(columns), places=places, columns=columns
        )

    def routing(
        self, plan: Plan, coarse: MeanFunction, sample_points: np.ndarray | None
    ) -> Routing:
        offset, count = coarse.offset, plan.router.n_clusters
        size = 8 * self.shape[0] * (1 + plan.overlap) * (len(plan.scaling.length) + len(offset))
        step = int(np.clip(BUCKET_BYTES * count / size, 1, max(1, count // 32)))
        buckets = [range(j, min(j + step, count)) for j in range(0, count, step)]
        shuffle = Shuffle(buckets, self.checkpoint.at("rows"))
        sorter = _PieceSorter(
            self.encoder, self.columns, plan, coarse.basis, offset, shuffle, self.checkpoint
        )
        each = zip(self.pieces, np.cumsum(self._sizes).tolist(), self._sizes.tolist())
        return _ParquetRouting([(*piece, end - size) for piece, end, size in each if size], sorter)


@dataclass(frozen=True)
class _PieceSorter:
    encoder: Encoder
    columns: list[int] | None
    plan: Plan
    basis: Basis | None
    offset: np.ndarray
    shuffle: Shuffle
    checkpoint: Checkpoint

    def sort(self, piece: Piece, encoded: int, first: int) -> tuple[Staged, np.ndarray]:
        """Before it, so many rows were `encoded`, and of those the `first` had these targets."""
        self.checkpoint.require_visible()
        rows = self._rows(piece.read(), encoded)
        points, centred = self.plan.points(rows.X), rows.targets - self.offset
        cover, sums = route_block(self.plan.router, self.basis, points, centred, rows.weights)
        columns = {
            "ids": cover.rows + first,
            "own": cover.own(),
            "points": _lists(points[cover.rows]),
            "targets": _lists(rows.targets[cover.rows]),
            "depths": cover.depths,
            "clusters": cover.clusters,
        }
        if self.encoder.weight_column or self.encoder.weighing.by_class:
            columns["weights"] = weights_at(rows.weights, cover.rows)
        return self.shuffle.stage(pa.record_batch(columns), piece.start), sums

    def _rows(self, table: Table, encoded: int) -> ArrayRows:
        of, weight_column = self.encoder.targets, self.encoder.weight_column
        table = table.filter(rows_to_fit(table, of.names, of.classes is not None, weight_column)[0])
        X, targets, weights = self.encoder(table, encoded + np.arange(len(table)))
        rows = ArrayRows(X, targets, None, weights)
        return rows.of_targets(self.columns) if self.columns else rows


def _lists(matrix: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])


@dataclass(frozen=True)
class _Bucket:
    run: Run
    is_in_memory: ClassVar[bool] = False

    def open(self) -> dict[int, CellRows]:
        batch = self.run.read()
        ids, own, depths, cells = (
            np.asarray(batch[name]) for name in ("ids", "own", "depths", "clusters")
        )
        points, targets = (
            np.asarray(batch[name].flatten()).reshape(len(ids), -1)
            for name in ("points", "targets")
        )
        weights = np.asarray(
            batch["weights"] if "weights" in batch.schema.names else np.ones(len(ids))
        )
        rows = CellRows(ids, own, points, targets, weights, depths)
        return by_cluster(rows, cells, self.run.buckets[0])


class _ParquetRouting:
    def __init__(self, pieces: list[tuple[Piece, int, int]], sorter: _PieceSorter):
        self._pieces, self._sorter, self.batches = pieces, sorter, sorter.shuffle.buckets

    def route(self, pool: Pool) -> np.ndarray:
        pieces, shuffle, staged, total = self._pieces, self._sorter.shuffle, [], np.zeros(())
        shuffle.begin()
        with pool.broadcast(self._sorter) as sorter:
            for file, sums in map_in_order(
                pool, _PieceSorter.sort, len(pieces), lambda i: (sorter, *pieces[i]), "Routing rows"
            ):
                staged.append(file)
                total = total + sums
        self._runs = shuffle.runs(staged, pool)
        return total

    def batch(self, i: int) -> Batch:
        return _Bucket(self._runs[i])

    def part(self, fitted: ArrayFile) -> Part:
        return StoredPart(fitted)
