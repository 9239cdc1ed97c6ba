"""The Worker: it holds clusters of one or more models, and their factors under a budget."""

import copy
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from raykern.linalg.cholesky import Factor
from raykern.linalg.device import Device, open_device
from raykern.linalg.least_squares import Basis
from raykern.multiscale.cluster_cache import ClusterCache
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.factor_cache import FactorCache
from raykern.multiscale.local import FitReport, HeldCluster, LocalModel, LocalSettings, Members
from raykern.multiscale.local_fit import extend_local, fit_local, solve_local
from raykern.multiscale.model import Part, StoredPart
from raykern.multiscale.rows import Batch
from raykern.parallel.pool import Resources
from raykern.store.arrays import ArrayFile, DamagedModelError
from raykern.store.checkpoint import Checkpoint


@dataclass(frozen=True)
class FitTask:
    """What the fits of all of a model's clusters share."""

    settings: LocalSettings
    coarse: CoarseModel
    checkpoint: Checkpoint | None = None


class Worker:
    """Clusters are named by their model's key and their number."""

    def __init__(self, resources: Resources):
        self._resources, self._factors = resources, FactorCache(resources.cache_bytes)
        self._clusters = ClusterCache(resources.file_bytes)

    @cached_property
    def _device(self) -> Device:
        """Opened at first use, so that a worker without a GPU can still say so."""
        return open_device(self._resources.device)

    def status(self) -> dict[str, Any]:
        return {
            "pid": os.getpid(),
            "clusters": len(self._clusters),
            "file_bytes": self._clusters.nbytes,
            "factors": len(self._factors),
            "factor_bytes": self._factors.nbytes,
        }

    def fit(
        self, key: str, task: FitTask, batch: Batch, finished: dict[int, ArrayFile]
    ) -> dict[int, tuple[LocalModel | ArrayFile, FitReport]]:
        """Fit and hold the batch's clusters, or restore those that a checkpoint has `finished`.

        A cluster comes back without its points if the caller has the rows, and else as a file.
        """
        if task.checkpoint is not None:
            task.checkpoint.require_visible()
        results: dict[int, tuple[LocalModel | ArrayFile, FitReport]] = {}
        for j, members in batch.open().items():
            self.drop(key, [j])
            restored = j in finished and self._restore(key, j, finished[j], task)
            file, report = restored or self._fit(key, j, members, task)
            held = self._clusters[key, j]
            if batch.is_in_memory or file is None:
                results[j] = held.model.without_points(), report
            else:
                self._keep(key, j, held, StoredPart(file))
                results[j] = file, report
        return results

    def _fit(
        self, key: str, cluster: int, members: Members, task: FitTask
    ) -> tuple[ArrayFile | None, FitReport]:
        held, factor, report = fit_local(members, cluster, task.settings, task.coarse, self._device)
        self._clusters.put((key, cluster), held)
        if task.settings.keep_factors:
            self._factors.put((key, cluster), factor)
        if task.checkpoint is None:
            return None, report
        arrays = held.model.to_arrays() | report.to_arrays()
        return task.checkpoint.write_cluster(cluster, arrays), report

    def _restore(
        self, key: str, cluster: int, file: ArrayFile, task: FitTask
    ) -> tuple[ArrayFile, FitReport] | None:
        try:
            arrays = file.read()
        except DamagedModelError:
            return None
        self.hold(key, cluster, LocalModel.from_arrays(arrays), task.settings)
        return file, FitReport.from_arrays(arrays)

    def hold(self, key: str, cluster: int, part: Part, settings: LocalSettings) -> None:
        self.drop(key, [cluster])
        self._keep(key, cluster, self._opened(part, settings), part)

    def _opened(self, part: Part, settings: LocalSettings) -> HeldCluster:
        model = part.open()
        if self._resources.borrows_arguments and not model.points.flags.owndata:
            model = copy.deepcopy(model)
        return HeldCluster(model, settings, self._device.put(model.points))

    def _keep(self, key: str, cluster: int, held: HeldCluster, part: Part) -> None:
        reopen = (
            partial(self._opened, part, held.settings) if isinstance(part, StoredPart) else None
        )
        self._clusters.put((key, cluster), held, reopen)

    def drop(self, key: str, clusters: Iterable[int] | None = None) -> None:
        if clusters is None:
            clusters = [cluster for owner, cluster in self._clusters if owner == key]
        for cluster in clusters:
            self._clusters.forget((key, cluster))
            self._factors.forget((key, cluster))

    def query(
        self,
        key: str,
        question: Callable[..., np.ndarray],
        points: np.ndarray,
        requests: list[tuple[int, np.ndarray]],
    ) -> list[np.ndarray]:
        """For each (cluster, rows), what a function of `queries` gives at points[rows]."""
        return [
            question(self._clusters[key, j], points[rows], partial(self.factor, key, j))
            for j, rows in requests
        ]

    def sizes(self, key: str, clusters: list[int]) -> list[int]:
        return [len(self._clusters[key, j].model.points) for j in clusters]

    def project(self, key: str, clusters: list[int], basis: Basis, targets: np.ndarray) -> list:
        """Each cluster's own rows' share of Φᵀ targets."""
        return [self._clusters[key, j].model.project(basis, targets) for j in clusters]

    def refit(
        self, key: str, new_key: str, clusters: list[int], targets: np.ndarray, coarse: CoarseModel
    ) -> list[tuple[LocalModel, FitReport]]:
        results = []
        for j in clusters:
            held = self._clusters[key, j]
            held, report = solve_local(
                held, j, self.factor(key, j), targets[held.model.ids], coarse
            )
            self._clusters.put((new_key, j), held)
            self._factors.rename((key, j), (new_key, j))
            results.append((held.model.without_points(), report))
        return results

    def extend(
        self,
        key: str,
        new_key: str,
        additions: list[tuple[int, Members | None]],
        coarse: CoarseModel,
    ) -> list[LocalModel | None]:
        """For each cluster that grew, its model with the new points alone."""
        results: list[LocalModel | None] = []
        for j, added in additions:
            held, factor = self._clusters[key, j], self._factors.get((key, j))
            self._factors.rename((key, j), (new_key, j))
            if added is None:
                results.append(None)
            else:
                old = len(held.model.points)
                held, factor = extend_local(held, j, factor, added, coarse, self._device)
                self._factors.put((new_key, j), factor)
                results.append(replace(held.model, points=held.model.points[old:].copy()))
            self._clusters.put((new_key, j), held)
        return results

    def factor(self, key: str, cluster: int) -> Factor:
        """The cluster's factor, rebuilt if it was evicted or never made here."""
        factor = self._factors.get((key, cluster)) or self._clusters[key, cluster].factorize()
        self._factors.put((key, cluster), factor)
        return factor
