"""The training rows as the Coordinator sees them, and their simplest form: arrays in memory."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from raykern.clustering.router import Cover, Router
from raykern.columns.gap_checksums import gap_checksums
from raykern.columns.groups import renumbered
from raykern.gp.mean import MeanFunction
from raykern.linalg.least_squares import Basis, normal_equations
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

    def sample(self, options: Options) -> "ArrayRows":
        """Those at `sample_rows`."""

    def gap_patterns(self) -> list[int]:
        """For each target, a checksum of which rows lack it. A fit needs them all to agree."""

    def of_targets(self, columns: list[int]) -> "Rows":
        """The rows that have these targets, with these alone."""

    def routing(
        self, plan: Plan, coarse: MeanFunction, sample_points: np.ndarray | None
    ) -> Routing:
        """`coarse` has its offset, and its basis if the equations are wanted."""


def digests(**arrays: np.ndarray | None) -> dict[str, str]:
    given = {name: array for name, array in arrays.items() if array is not None}
    return {name: hashlib.sha256(array.tobytes()).hexdigest() for name, array in given.items()}


def weights_at(weights: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return np.ones(len(rows)) if weights is None else weights[rows]


def route_block(
    router: Router,
    basis: Basis | None,
    points: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray | None,
) -> tuple[Cover, np.ndarray]:
    """A worker's share of the routing pass."""
    if basis is None:
        return router.cover(points), np.zeros(())
    return router.cover(points), normal_equations(basis, points, targets, weights=weights)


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
    groups: np.ndarray | None = None  # the number of each row's group
    weights: np.ndarray | None = None  # above zero

    def __getitem__(self, rows: np.ndarray | slice) -> "ArrayRows":
        groups, weights = (None if a is None else a[rows] for a in (self.groups, self.weights))
        return ArrayRows(self.X[rows], self.targets[rows], groups, weights)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), self.X.shape[1]

    def fingerprint(self) -> dict[str, str]:
        digest = hashlib.sha256(str((self.X.shape, self.targets.shape)).encode())
        for array in self.X, self.targets:
            for rows in row_slices(len(array), 8 * array.shape[1]):
                digest.update(np.ascontiguousarray(array[rows], float).data)
        return {"data": digest.hexdigest()} | digests(groups=self.groups, weights=self.weights)

    def sample(self, options: Options) -> "ArrayRows":
        rows = sample_rows(*self.shape, options)
        return self if len(rows) == len(self.X) else self[rows]

    def gap_patterns(self) -> list[int]:
        return gap_checksums(np.isnan(self.targets))

    def has(self, columns: list[int]) -> np.ndarray:
        return ~np.isnan(self.targets[:, columns]).any(axis=1)

    def of_targets(self, columns: list[int]) -> "ArrayRows":
        rows, has = replace(self, targets=self.targets.take(columns, axis=1)), self.has(columns)
        if has.all():
            return rows
        rows = rows[has]
        return rows if rows.groups is None else replace(rows, groups=renumbered(rows.groups))

    def routing(
        self, plan: Plan, coarse: MeanFunction, sample_points: np.ndarray | None
    ) -> Routing:
        if sample_points is None or len(sample_points) < len(self.X):
            sample_points = plan.points(self.X)
        rows = replace(self, X=sample_points)
        return _ArrayRouting(rows, coarse.offset, plan.router, coarse.basis)


@dataclass(frozen=True)
class ReadyBatch:
    members: dict[int, Members]
    is_in_memory: ClassVar[bool] = True

    def open(self) -> dict[int, Members]:
        return self.members


@dataclass
class _ArrayRouting:
    rows: ArrayRows  # with their points as X
    offset: np.ndarray
    router: Router
    basis: Basis | None

    def __post_init__(self) -> None:
        self.batches = [range(j, j + 1) for j in range(self.router.n_clusters)]

    def route(self, pool: Pool) -> np.ndarray:
        n_rows, width = self.rows.shape
        blocks = list(row_slices(n_rows, 4 * max(width, 128), 8 << 20))
        found, total = [], np.zeros(())
        with pool.broadcast(self.router) as router, pool.broadcast(self.basis) as basis:

            def arguments(i: int) -> tuple:
                block = self.rows[blocks[i]]
                return router, basis, block.X, block.targets - self.offset, block.weights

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
        rows, weights = self.rows[ids], weights_at(self.rows.weights, ids)
        return ReadyBatch({i: CellRows(ids, own, rows.X, rows.targets, weights, depths)})

    def part(self, fitted: LocalModel) -> Part:
        return SharedPart(fitted, self.rows.X)
