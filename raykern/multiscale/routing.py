"""The pass that sorts the rows by cell, and its form for rows that are in memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from raykern.clustering.router import Cover, Router, by_label
from raykern.data.rows import Rows
from raykern.linalg.least_squares import Basis, normal_equations
from raykern.multiscale.local import LocalModel, Members
from raykern.multiscale.model import Part, SharedPart
from raykern.parallel.chunks import row_slices, rows_at
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order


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
    order = by_label(clusters)
    ordered = clusters[order]
    spans = {j: order[slice(*np.searchsorted(ordered, [j, j + 1]))] for j in wanted}
    return {
        j: type(rows)(*(rows_at(array, at) for array in vars(rows).values()))
        for j, at in spans.items()
    }


@dataclass(frozen=True)
class ReadyBatch:
    members: dict[int, Members]
    is_in_memory: ClassVar[bool] = True

    def open(self) -> dict[int, Members]:
        return self.members


@dataclass
class MemoryRouting:
    rows: Rows  # with their points as X
    offset: np.ndarray
    router: Router
    basis: Basis | None

    def __post_init__(self) -> None:
        self.batches = [range(j, j + 1) for j in range(self.router.n_clusters)]

    def route(self, pool: Pool) -> np.ndarray:
        n_rows, width = self.rows.X.shape
        blocks = list(row_slices(n_rows, 4 * max(width, 128), 8 << 20))
        total, self._blocks = np.zeros(()), []
        with pool.broadcast(self.router) as router, pool.broadcast(self.basis) as basis:

            def arguments(i: int) -> tuple:
                block = self.rows[blocks[i]]
                return router, basis, block.X, block.targets - self.offset, block.weights

            results = map_in_order(pool, route_block, len(blocks), arguments, "Routing rows")
            for i, (cover, sums) in enumerate(results):
                bounds = np.searchsorted(cover.clusters, np.arange(len(self.batches) + 1))
                columns = cover.rows + blocks[i].start, cover.own(), cover.depths.copy()
                self._blocks.append((bounds, columns))
                total = total + sums
        return total

    def batch(self, i: int) -> Batch:
        parts = ([c[at[i] : at[i + 1]] for c in columns] for at, columns in self._blocks)
        ids, own, depths = map(np.concatenate, zip(*parts))
        rows = self.rows[ids]
        return ReadyBatch({i: CellRows(ids, own, rows.X, rows.targets, rows.every_weight, depths)})

    def part(self, fitted: LocalModel) -> Part:
        return SharedPart(fitted, self.rows.X)
