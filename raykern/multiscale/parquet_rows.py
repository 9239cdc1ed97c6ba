"""Training rows that stay in Parquet files. Only workers read them; the rest see a sample."""

import hashlib
import json
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa

from raykern.columns.encoder import Encoder, has_target
from raykern.files.parquet_pieces import Piece
from raykern.linalg.least_squares import Basis
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.model import Part, StoredPart
from raykern.multiscale.plan import Plan
from raykern.multiscale.rows import Batch, CellRows, Routing, by_cluster, groups_digest, route_block
from raykern.multiscale.shuffle import Run, Shuffle, Staged
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.store.arrays import ArrayFile
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.options import Options

BUCKET_BYTES = 4 << 20  # ranged reads of less are mostly latency


@dataclass(frozen=True)
class ParquetRows:
    pieces: list[tuple[Piece, int]]  # each with the number of rows that have a target before it
    n_rows: int
    encoder: Encoder
    sampled: tuple[np.ndarray, np.ndarray]
    digest: str
    checkpoint: Checkpoint  # which takes the rows, sorted by cluster
    groups: np.ndarray | None = None  # of the sampled rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.sampled[0].shape[1]

    def fingerprint(self) -> dict[str, str]:
        """The same cells give other coordinates under another schema."""
        reading = json.dumps([self.encoder.schema.to_json(), self.encoder.targets.names])
        columns = hashlib.sha256(reading.encode()).hexdigest()
        return {"data": self.digest, "columns": columns} | groups_digest(self.groups)

    def sample(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        return self.sampled

    def sampled_groups(self, options: Options) -> np.ndarray | None:
        return self.groups

    def routing(self, plan: Plan, coarse: CoarseModel, sample_points: np.ndarray | None) -> Routing:
        offset, count = coarse.offset, plan.router.n_clusters
        size = 8 * self.shape[0] * (1 + plan.overlap) * (len(plan.scaling.length) + len(offset))
        step = int(np.clip(BUCKET_BYTES * count / size, 1, max(1, count // 32)))
        buckets = [range(j, min(j + step, count)) for j in range(0, count, step)]
        shuffle = Shuffle(buckets, self.checkpoint.at("rows"))
        sorter = _PieceSorter(self.encoder, plan, coarse.basis, offset, shuffle, self.checkpoint)
        return _ParquetRouting(self.pieces, sorter)


@dataclass(frozen=True)
class _PieceSorter:
    encoder: Encoder
    plan: Plan
    basis: Basis | None
    offset: np.ndarray
    shuffle: Shuffle
    checkpoint: Checkpoint

    def sort(self, piece: Piece, first: int) -> tuple[Staged, np.ndarray]:
        self.checkpoint.require_visible()
        table, of = piece.read(), self.encoder.targets
        table = table.filter(has_target(table, of.names, labels=of.classes is not None))
        X, targets = self.encoder(table, first + np.arange(len(table)))
        points = self.plan.points(X)
        cover, sums = route_block(self.plan.router, self.basis, points, targets - self.offset)
        batch = pa.record_batch(
            {
                "ids": cover.rows + first,
                "own": cover.own(),
                "points": _lists(points[cover.rows]),
                "targets": _lists(targets[cover.rows]),
                "depths": cover.depths,
                "clusters": cover.clusters,
            }
        )
        return self.shuffle.stage(batch, piece.start), sums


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
        return by_cluster(CellRows(ids, own, points, targets, depths), cells, self.run.buckets[0])


class _ParquetRouting:
    def __init__(self, pieces: list[tuple[Piece, int]], sorter: _PieceSorter):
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
