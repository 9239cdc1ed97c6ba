"""The routing pass for rows that stay in files, which workers sort into further files."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa

from raykern.data.dataset import Dataset, Spill
from raykern.data.rows import Rows
from raykern.gp.mean import MeanFunction
from raykern.multiscale.model import Part, StoredPart
from raykern.multiscale.plan import Plan
from raykern.multiscale.routing import Batch, CellRows, by_cluster, route_block
from raykern.multiscale.shuffle import Run, Shuffle, Staged
from raykern.parallel.pool import Pool
from raykern.store.arrays import ArrayFile

BUCKET_BYTES = 4 << 20  # ranged reads of less are mostly latency


@dataclass(frozen=True)
class _PieceSorter:
    plan: Plan
    coarse: MeanFunction
    shuffle: Shuffle
    spill: Spill

    def __call__(self, rows: Rows, first: int) -> tuple[Staged, np.ndarray]:
        self.spill.checkpoint.require_visible()
        points, centred = self.plan.points(rows.X), rows.targets - self.coarse.offset
        cover, sums = route_block(
            self.plan.router, self.coarse.basis, points, centred, rows.weights
        )
        columns = {
            "ids": cover.rows + first,
            "own": cover.own(),
            "points": _lists(points[cover.rows]),
            "targets": _lists(rows.targets[cover.rows]),
            "depths": cover.depths,
            "clusters": cover.clusters,
        }
        if self.spill.is_weighted:
            columns["weights"] = rows.every_weight[cover.rows]
        return self.shuffle.stage(pa.record_batch(columns), first), sums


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


class FileRouting:
    def __init__(self, dataset: Dataset, spill: Spill, plan: Plan, coarse: MeanFunction):
        count, width = plan.router.n_clusters, len(plan.scaling.length) + len(coarse.offset)
        size = 8 * dataset.shape[0] * (1 + plan.overlap) * width
        step = int(np.clip(BUCKET_BYTES * count / size, 1, max(1, count // 32)))
        self.batches = [range(j, min(j + step, count)) for j in range(0, count, step)]
        shuffle = Shuffle(self.batches, spill.checkpoint.at("rows"))
        self._dataset, self._sorter = dataset, _PieceSorter(plan, coarse, shuffle, spill)

    def route(self, pool: Pool) -> np.ndarray:
        shuffle, staged, total = self._sorter.shuffle, [], np.zeros(())
        shuffle.begin()
        for file, sums in self._dataset.map(self._sorter, pool, "Routing rows"):
            staged.append(file)
            total = total + sums
        self._runs = shuffle.runs(staged, pool)
        return total

    def batch(self, i: int) -> Batch:
        return _Bucket(self._runs[i])

    def part(self, fitted: ArrayFile) -> Part:
        return StoredPart(fitted)
