"""The training rows as the Coordinator sees them, and their simplest form: arrays in memory."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from raykern.clustering.router import Cover, Router
from raykern.linalg.least_squares import Basis, normal_equations
from raykern.multiscale.local import LocalModel, Members
from raykern.multiscale.model import Part, SharedPart
from raykern.multiscale.options import Options
from raykern.multiscale.plan import Plan, sample_rows
from raykern.parallel.chunks import row_slices
from raykern.store.arrays import ArrayFile
from raykern.store.checkpoint import Checkpoint


class Batch(Protocol):
    """The members of some clusters, or the way to read them."""

    def open(self) -> dict[int, Members]: ...


class Routing(Protocol):
    """The pass that finds each cluster's members and sums the coarse level's equations."""

    n_blocks: int
    batches: list[range]  # the clusters of each task of the next pass
    keeps_points: bool  # whether workers need not send a cluster's points back

    def block(self, i: int) -> tuple:
        """A function for a worker, and its arguments."""

    def collect(self, results: Iterable) -> np.ndarray:
        """Take in what those functions returned, in order. Returns the equations' sums."""

    def batch(self, i: int) -> Batch: ...

    def part(self, outline: LocalModel | None, file: ArrayFile | None) -> Part: ...


class Rows(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def fingerprint(self) -> dict[str, str]:
        """Digests, by name, of everything that decides the rows' coordinates and targets."""

    def sample(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """X and the targets at `sample_rows`."""

    def routing(
        self,
        plan: Plan,
        basis: Basis | None,
        offset: np.ndarray,
        sample_points: np.ndarray | None,
        checkpoint: Checkpoint | None,
    ) -> Routing: ...


def survey(
    points: np.ndarray, targets: np.ndarray, router: Router, basis: Basis | None
) -> tuple[Cover, np.ndarray]:
    """A worker's share of the routing pass."""
    sums = np.zeros(()) if basis is None else normal_equations(basis, points, targets)
    return router.cover(points), sums


def by_cluster(members: Members, clusters: np.ndarray, wanted: Iterable[int]) -> dict[int, Members]:
    """Split members by the cluster of each, keeping their order."""
    order = np.argsort(clusters, kind="stable")
    ordered = clusters[order]
    spans = {j: order[slice(*np.searchsorted(ordered, [j, j + 1]))] for j in wanted}
    return {j: Members(*(array[at] for array in vars(members).values())) for j, at in spans.items()}


@dataclass(frozen=True)
class ArrayRows:
    X: np.ndarray
    targets: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), self.X.shape[1]

    def fingerprint(self) -> dict[str, str]:
        digest = hashlib.sha256(str((self.X.shape, self.targets.shape)).encode())
        for array in self.X, self.targets:
            for rows in row_slices(len(array), 8 * array.shape[1]):
                digest.update(np.ascontiguousarray(array[rows], float).data)
        return {"data": digest.hexdigest()}

    def sample(self, options: Options) -> tuple[np.ndarray, np.ndarray]:
        rows = sample_rows(*self.shape, options)
        part = slice(None) if len(rows) == len(self.X) else rows
        return self.X[part], self.targets[part]

    def routing(
        self,
        plan: Plan,
        basis: Basis | None,
        offset: np.ndarray,
        sample_points: np.ndarray | None,
        checkpoint: Checkpoint | None,
    ) -> Routing:
        if sample_points is None or len(sample_points) < len(self.X):
            sample_points = plan.points(self.X)
        return _ArrayRouting(sample_points, self.targets, offset, plan.router, basis)


@dataclass(frozen=True)
class ReadyBatch:
    members: dict[int, Members]

    def open(self) -> dict[int, Members]:
        return self.members


class _ArrayRouting:
    keeps_points = True

    def __init__(
        self,
        points: np.ndarray,
        targets: np.ndarray,
        offset: np.ndarray,
        router: Router,
        basis: Basis | None,
    ):
        self._points, self._targets, self._offset = points, targets, offset
        self._router, self._basis = router, basis
        self._blocks = list(row_slices(len(points), 4 * max(points.shape[1], 128), 8 << 20))
        self.n_blocks = len(self._blocks)
        self.batches = [range(j, j + 1) for j in range(router.n_clusters)]

    def block(self, i: int) -> tuple:
        rows = self._blocks[i]
        centred = self._targets[rows] - self._offset
        return survey, self._points[rows], centred, self._router, self._basis

    def collect(self, results: Iterable) -> np.ndarray:
        ids, own, clusters, total = [], [], [], np.zeros(())
        for i, (cover, sums) in enumerate(results):
            ids.append(cover.rows + self._blocks[i].start)
            own.append(cover.own())
            clusters.append(cover.clusters.copy())
            total = total + sums
        labels = np.concatenate(clusters)
        order = np.argsort(labels, kind="stable")
        self._bounds = np.searchsorted(labels[order], np.arange(len(self.batches) + 1))
        self._ids, self._own = np.concatenate(ids)[order], np.concatenate(own)[order]
        return total

    def batch(self, i: int) -> Batch:
        held = slice(self._bounds[i], self._bounds[i + 1])
        ids = self._ids[held]
        return ReadyBatch({i: Members(ids, self._own[held], self._points[ids], self._targets[ids])})

    def part(self, outline: LocalModel | None, file: ArrayFile | None) -> Part:
        assert outline is not None
        return SharedPart(outline, self._points)
