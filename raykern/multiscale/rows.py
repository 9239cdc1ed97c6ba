"""The training rows as the Coordinator sees them, and their simplest form: arrays in memory."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from raykern.clustering.router import Cover, Router
from raykern.linalg.least_squares import Basis, normal_equations
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import LocalModel, Members
from raykern.multiscale.model import Part, SharedPart
from raykern.multiscale.plan import Plan, sample_rows
from raykern.parallel.chunks import row_slices
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.tuning.options import Options


@dataclass(frozen=True)
class CellRows(Members):
    """The rows that a cell of the router's trunk covers."""

    depths: np.ndarray  # see `Cover`


SomeRows = TypeVar("SomeRows", bound=Members)


class Batch(Protocol):
    """The rows of some cells or clusters, or the way to read them."""

    @property
    def is_in_memory(self) -> bool: ...

    def open(self) -> dict[int, Any]: ...


class Routing(Protocol):
    """The pass that finds each cell's rows and sums the coarse level's equations."""

    batches: list[range]  # the cells of each task of the later passes

    def route(self, pool: Pool) -> np.ndarray:
        """Make the pass, and return the sums."""

    def batch(self, i: int) -> Batch: ...

    def part(self, fitted: Any) -> Part:
        """From what `Worker.fit` returned for a cluster."""


class Rows(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def fingerprint(self) -> dict[str, str]:
        """Digests, by name, of everything that decides the rows' coordinates and targets."""

    def sample(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """X and the targets at `sample_rows`."""

    def sampled_groups(self, options: Options) -> np.ndarray | None:
        """The number of each of those rows' group, if the user gave groups."""

    def routing(self, plan: Plan, coarse: CoarseModel, sample_points: np.ndarray | None) -> Routing:
        """`coarse` has its offset, and its basis if the equations are wanted."""


def groups_digest(groups: np.ndarray | None) -> dict[str, str]:
    return {} if groups is None else {"groups": hashlib.sha256(groups.tobytes()).hexdigest()}


def route_block(
    router: Router, basis: Basis | None, points: np.ndarray, targets: np.ndarray
) -> tuple[Cover, np.ndarray]:
    """A worker's share of the routing pass."""
    sums = np.zeros(()) if basis is None else normal_equations(basis, points, targets)
    return router.cover(points), sums


def by_cluster(rows: SomeRows, clusters: np.ndarray, wanted: Iterable[int]) -> dict[int, SomeRows]:
    """Split rows by the cluster of each, keeping their order."""
    order = np.argsort(clusters, kind="stable")
    ordered = clusters[order]
    spans = {j: order[slice(*np.searchsorted(ordered, [j, j + 1]))] for j in wanted}
    return {j: type(rows)(*(array[at] for array in vars(rows).values())) for j, at in spans.items()}


@dataclass(frozen=True)
class ArrayRows:
    X: np.ndarray
    targets: np.ndarray
    groups: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), self.X.shape[1]

    def fingerprint(self) -> dict[str, str]:
        digest = hashlib.sha256(str((self.X.shape, self.targets.shape)).encode())
        for array in self.X, self.targets:
            for rows in row_slices(len(array), 8 * array.shape[1]):
                digest.update(np.ascontiguousarray(array[rows], float).data)
        return {"data": digest.hexdigest()} | groups_digest(self.groups)

    def sample(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        rows = sample_rows(*self.shape, options)
        part = slice(None) if len(rows) == len(self.X) else rows
        return self.X[part], self.targets[part]

    def sampled_groups(self, options: Options) -> np.ndarray | None:
        return None if self.groups is None else self.groups[sample_rows(*self.shape, options)]

    def routing(self, plan: Plan, coarse: CoarseModel, sample_points: np.ndarray | None) -> Routing:
        if sample_points is None or len(sample_points) < len(self.X):
            sample_points = plan.points(self.X)
        return _ArrayRouting(sample_points, self.targets, coarse.offset, plan.router, coarse.basis)


@dataclass(frozen=True)
class ReadyBatch:
    members: dict[int, Members]
    is_in_memory: ClassVar[bool] = True

    def open(self) -> dict[int, Members]:
        return self.members


@dataclass
class _ArrayRouting:
    points: np.ndarray
    targets: np.ndarray
    offset: np.ndarray
    router: Router
    basis: Basis | None

    def __post_init__(self) -> None:
        self.batches = [range(j, j + 1) for j in range(self.router.n_clusters)]

    def route(self, pool: Pool) -> np.ndarray:
        blocks = list(row_slices(len(self.points), 4 * max(self.points.shape[1], 128), 8 << 20))
        found, total = [], np.zeros(())
        with pool.broadcast(self.router) as router, pool.broadcast(self.basis) as basis:

            def arguments(i: int) -> tuple:
                return router, basis, self.points[blocks[i]], self.targets[blocks[i]] - self.offset

            results = map_in_order(pool, route_block, len(blocks), arguments, "Routing rows")
            for i, (cover, sums) in enumerate(results):
                ids = cover.rows + blocks[i].start
                found.append((cover.clusters.copy(), ids, cover.own(), cover.depths.copy()))
                total = total + sums
        labels, *columns = map(np.concatenate, zip(*found))
        order = np.argsort(labels, kind="stable")
        self._bounds = np.searchsorted(labels[order], np.arange(len(self.batches) + 1))
        self._columns = [column[order] for column in columns]
        return total

    def batch(self, i: int) -> Batch:
        ids, own, depths = (c[self._bounds[i] : self._bounds[i + 1]] for c in self._columns)
        return ReadyBatch({i: CellRows(ids, own, self.points[ids], self.targets[ids], depths)})

    def part(self, fitted: LocalModel) -> Part:
        return SharedPart(fitted, self.points)
