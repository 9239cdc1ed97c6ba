"""Bring each bucket's rows together, through files, in a number of reads that is linear in them.

A staged file has a record batch for each of at most FANOUT groups of buckets, so a group's rows are
one ranged read from each file. Each further level rewrites a group, split into smaller ones.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from raykern.clustering.balance import split_evenly
from raykern.files import paths
from raykern.files.retries import patient
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order

FANOUT = 64  # a piece's batches are then of about a megabyte; smaller reads are mostly latency
Buckets = list[range]  # of clusters, in order


@dataclass(frozen=True)
class Staged:
    location: str
    sizes: list[int]  # the rows of each batch


@patient
def _batch(location: str, position: int) -> pa.RecordBatch:
    system, path = paths.resolve(location)
    with system.open_input_file(path) as file:
        return pa.ipc.open_file(file).get_batch(position)


@dataclass(frozen=True)
class Run:
    """The rows of some buckets: the batch at `position` of each file."""

    buckets: Buckets
    files: list[tuple[str, int]]  # each with the number of those rows
    position: int

    def read(self) -> pa.RecordBatch:
        return pa.concat_batches([_batch(location, self.position) for location, _ in self.files])

    def in_parts(self, most_rows: int) -> Iterator["Run"]:
        start, total = 0, 0
        for i, (_, size) in enumerate(self.files):
            if total and total + size > most_rows:
                yield Run(self.buckets, self.files[start:i], self.position)
                start, total = i, 0
            total += size
        yield Run(self.buckets, self.files[start:], self.position)


@dataclass(frozen=True)
class Shuffle:
    """The rows of a cluster keep their order. They have their cluster in the column "clusters"."""

    buckets: Buckets
    folder: str

    @property
    def depth(self) -> int:
        return max(math.ceil(math.log(len(self.buckets), FANOUT) - 1e-9), 1)

    def begin(self) -> None:
        for level in range(self.depth):
            paths.make_folder(self._folder_of(level))

    def stage(self, rows: pa.RecordBatch, number: int) -> Staged:
        """The first level's file for one piece of the data."""
        return self._write(rows, self.buckets, 0, number)

    def runs(self, staged: list[Staged], pool: Pool) -> list[Run]:
        """One for each bucket, from the first level's files."""
        runs, most = self._runs(self.buckets, 0, staged), max(sum(s.sizes) for s in staged)
        for level in range(1, self.depth):
            runs = self._next_level(runs, level, most, pool)
            paths.remove_folder(self._folder_of(level - 1))
        return runs

    def _next_level(self, runs: list[Run], level: int, most_rows: int, pool: Pool) -> list[Run]:
        parts = [list(run.in_parts(most_rows)) for run in runs]
        tasks = [part for of_run in parts for part in of_run]
        with pool.broadcast(self) as shuffle:
            written = map_in_order(
                pool, Shuffle._split, len(tasks), lambda i: (shuffle, tasks[i], level, i), "Sorting"
            )
            staged = iter(list(written))
        return [
            smaller
            for run, of_run in zip(runs, parts)
            for smaller in self._runs(run.buckets, level, [next(staged) for _ in of_run])
        ]

    def _split(self, run: Run, level: int, number: int) -> Staged:
        return self._write(run.read(), run.buckets, level, number)

    def _write(self, rows: pa.RecordBatch, buckets: Buckets, level: int, number: int) -> Staged:
        clusters, sink = np.asarray(rows["clusters"]), pa.BufferOutputStream()
        if (np.diff(clusters) < 0).any():
            order = np.argsort(clusters, kind="stable")
            rows, clusters = rows.take(order), clusters[order]
        starts = [group[0].start for group in self._groups(buckets, level)]
        bounds = [*np.searchsorted(clusters, starts).tolist(), len(rows)]
        with pa.ipc.new_file(sink, rows.schema) as writer:
            for start, stop in pairwise(bounds):
                writer.write_batch(rows[start:stop])
        location = paths.join(self._folder_of(level), f"{number}.arrow")
        paths.write_bytes(location, sink.getvalue())
        return Staged(location, np.diff(bounds).tolist())

    def _groups(self, buckets: Buckets, level: int) -> list[Buckets]:
        count = math.ceil(len(buckets) ** (1 / (self.depth - level)) - 1e-9)
        bounds = np.cumsum([0, *split_evenly(len(buckets), count)])
        return [buckets[start:stop] for start, stop in pairwise(bounds)]

    def _runs(self, buckets: Buckets, level: int, staged: list[Staged]) -> list[Run]:
        return [
            Run(group, [(file.location, file.sizes[i]) for file in staged if file.sizes[i]], i)
            for i, group in enumerate(self._groups(buckets, level))
        ]

    def _folder_of(self, level: int) -> str:
        return paths.join(self.folder, str(level))
