"""The Worker: it holds clusters of one or more models, and their factors under a budget."""

import copy
import os
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from raykern.calibration.report import FitReport
from raykern.gp.exact import working_targets
from raykern.gp.mean import MeanFunction
from raykern.linalg.cholesky import Factor
from raykern.linalg.device import Device, open_device
from raykern.linalg.expansions import Expansion
from raykern.linalg.least_squares import Basis, normal_equations
from raykern.multiscale.cluster_cache import ClusterCache
from raykern.multiscale.factor_cache import FactorCache
from raykern.multiscale.local import HeldCluster, LocalModel, LocalSettings, Members
from raykern.multiscale.local_fit import extend_local, fit_local, solve_local
from raykern.multiscale.model import Part, StoredPart, open_parts
from raykern.multiscale.routing import Batch
from raykern.parallel.pool import Resources
from raykern.store.arrays import ArrayFile, DamagedModelError
from raykern.store.checkpoint import Checkpoint, clusters_in

_Fitted = tuple[dict[int, HeldCluster], dict[int, ArrayFile], FitReport]


@dataclass(frozen=True)
class FitTask:
    """What the fits of all of a model's clusters share."""

    settings: LocalSettings
    coarse: MeanFunction
    checkpoint: Checkpoint | None = None


class Worker:
    """Clusters are named by their model's key and their number."""

    def __init__(self, resources: Resources):
        self._resources, self._factors = resources, FactorCache(resources.cache_bytes)
        self._clusters = ClusterCache(resources.file_bytes, self._opened)
        self._lock = threading.RLock()  # on both caches, while the device maps over clusters

    @cached_property
    def _device(self) -> Device:
        """Opened at first use, so that a worker without a GPU can still say so."""
        device = open_device(self._resources.device, *self._resources.place)
        if device.factor_bytes is not None and not self._resources.cache_is_given:
            self._factors.budget = device.factor_bytes
        return device

    def status(self) -> dict[str, int]:
        return {
            "pid": os.getpid(),
            "clusters": len(self._clusters.names()),
            "file_bytes": self._clusters.nbytes,
            "factors": len(self._factors),
            "factor_bytes": self._factors.nbytes,
        }

    def fit(
        self, key: str, task: FitTask, batch: Batch, finished: ArrayFile | None = None, n: int = 0
    ) -> tuple[dict[int, LocalModel | ArrayFile], FitReport]:
        """Fit and hold the batch's `n` clusters, or restore them if a checkpoint has `finished`.

        A cluster comes back without its points if the caller has the rows, and else as a file.
        """
        if task.checkpoint is not None:
            task.checkpoint.require_visible()
        restored = finished and self._restore(finished, n, task.settings)
        clusters, files, report = restored or self._fit(key, task, batch)
        results: dict[int, LocalModel | ArrayFile] = {}
        for j, held in clusters.items():
            is_filed = j in files and not batch.is_in_memory
            self._clusters.put((key, j), held, StoredPart(files[j]) if is_filed else held.model)
            results[j] = files[j] if is_filed else held.model.without_points()
        return results, report

    def _fit(self, key: str, task: FitTask, batch: Batch) -> _Fitted:
        clusters, reports, members, device = {}, [], batch.open(), self._device
        self.drop(key, members)
        fits = device.map(
            lambda j: fit_local(members[j], j, task.settings, task.coarse, device),
            list(members),
            max((len(rows.ids) for rows in members.values()), default=0),
        )
        for j, (clusters[j], factor, probes) in zip(members, fits):
            reports.append(probes)
            if task.settings.keep_factors:
                self._factors.put((key, j), factor, is_fitted=True)
        report = FitReport.joined(reports)
        if task.checkpoint is None:
            return clusters, {}, report
        arrays = {j: held.model.to_arrays() for j, held in clusters.items()}
        return clusters, task.checkpoint.write_clusters(arrays, report.to_arrays()), report

    def _restore(self, finished: ArrayFile, n: int, settings: LocalSettings) -> _Fitted | None:
        try:
            files, notes = clusters_in(finished)
            if len(files) != n:  # another device's tasks are of another size
                return None
            models = open_parts([StoredPart(file) for file in files.values()])
        except DamagedModelError:
            return None
        clusters = {j: self._opened(model, settings) for j, model in zip(files, models)}
        return clusters, files, FitReport.from_arrays(notes)

    def hold(
        self, key: str, clusters: list[int], parts: list[Part], settings: LocalSettings
    ) -> None:
        self.drop(key, clusters)
        for j, part, model in zip(clusters, parts, open_parts(parts)):
            self._clusters.put((key, j), self._opened(model, settings), part)

    def _opened(self, part: Part, settings: LocalSettings) -> HeldCluster:
        model = part.open()
        if self._resources.borrows_arguments and not model.points.flags.owndata:
            model = copy.deepcopy(model)
        return HeldCluster(model, settings, self._device.put(model.points))

    def drop(self, key: str, clusters: Iterable[int] | None = None) -> None:
        if clusters is None:
            clusters = [cluster for owner, cluster in self._clusters.names() if owner == key]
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

        def answer(request: tuple[int, np.ndarray]) -> np.ndarray:
            j, rows = request
            return question(self._held(key, j), points[rows], partial(self.factor, key, j))

        return list(self._device.map(answer, requests))

    def apply(
        self, key: str, function: Callable[..., np.ndarray], arguments: dict[int, tuple]
    ) -> list[np.ndarray]:
        """For each cluster, `function(the cluster, its factor, *its arguments)`."""

        def answer(j: int) -> np.ndarray:
            return function(self._held(key, j), self.factor(key, j), *arguments[j])

        return list(self._device.map(answer, list(arguments)))

    def expansions(self, key: str, clusters: list[int]) -> list[Expansion]:
        """For a caller in this process."""
        return [self._clusters[key, j].expansion for j in clusters]

    def sizes(self, key: str, clusters: list[int]) -> list[int]:
        return [len(self._clusters[key, j].model.points) for j in clusters]

    def rows(self, key: str, clusters: list[int]) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The numbers of each cluster's members, and their weights."""
        return [((model := self._clusters[key, j].model).ids, model.weights) for j in clusters]

    def project(self, key: str, targets: dict[int, np.ndarray], basis: Basis) -> list[np.ndarray]:
        """Each cluster's own rows' share of Φᵀ targets, given its members' targets."""
        return [
            self._clusters[key, j].model.project(basis, values) for j, values in targets.items()
        ]

    def working(
        self, key: str, targets: dict[int, np.ndarray], coarse: MeanFunction
    ) -> list[np.ndarray]:
        """For each cluster's members' targets, the likelihood's working ones."""

        def of_cluster(j: int) -> np.ndarray:
            held = self._held(key, j)
            rows, likelihood = held.observing(targets[j], coarse), held.settings.likelihood
            return working_targets(held.process, self.factor(key, j), rows, likelihood).targets

        return list(self._device.map(of_cluster, list(targets)))

    def working_equations(
        self, key: str, targets: dict[int, np.ndarray], flat: MeanFunction, basis: Basis
    ) -> list[np.ndarray]:
        """Each cluster's own rows' `normal_equations`, at their working targets and weights."""

        def of_cluster(j: int) -> np.ndarray:
            held, factor = self._held(key, j).at_mode(targets[j], flat)
            model, rows = held.model, held.observing(targets[j], flat)
            working = working_targets(held.process, factor, rows, held.settings.likelihood).targets
            points, own = model.points[model.slots] + model.origin, model.own
            assert rows.weights is not None
            centred = working[own] - flat.offset
            return normal_equations(basis, points[own], centred, weights=rows.weights[own])

        return list(self._device.map(of_cluster, list(targets)))

    def refit(
        self, key: str, new_key: str, targets: dict[int, np.ndarray], coarse: MeanFunction
    ) -> list[tuple[LocalModel, FitReport]]:
        def solved(j: int) -> tuple[HeldCluster, Factor, FitReport]:
            factorized = partial(self.factor, key, j)
            return solve_local(self._held(key, j), j, factorized, targets[j], coarse)

        results = []
        for j, (held, factor, report) in zip(targets, self._device.map(solved, list(targets))):
            solution = held.model.without_points()
            self._clusters.put_updated((key, j), (new_key, j), held, solution)
            self._factors.rename((key, j), (new_key, j))
            if held.settings.likelihood.reweights:
                self._factors.put((new_key, j), factor)
            results.append((solution, report))
        return results

    def extend(
        self,
        key: str,
        new_key: str,
        additions: list[tuple[int, Members | None]],
        coarse: MeanFunction,
    ) -> list[tuple[LocalModel, FitReport] | None]:
        """For each cluster that grew, its model with the new points alone, and its report."""
        results: list[tuple[LocalModel, FitReport] | None] = []
        for j, added in additions:
            factor = self._factors.get((key, j))
            self._factors.rename((key, j), (new_key, j))
            if added is None:
                self._clusters.share((key, j), (new_key, j))
                results.append(None)
                continue
            old = self._clusters[key, j]
            held, factor, report = extend_local(old, j, factor, added, coarse, self._device)
            self._factors.put((new_key, j), factor)
            solution = replace(held.model, points=held.model.points[len(old.model.points) :].copy())
            self._clusters.put_updated((key, j), (new_key, j), held, solution)
            results.append((solution, report))
        return results

    def factor(self, key: str, cluster: int) -> Factor:
        """The cluster's factor, rebuilt if it was evicted or never made here."""
        factor = self._factors.get((key, cluster)) or self._held(key, cluster).factorize()
        with self._lock:
            self._factors.put((key, cluster), factor)
        return factor

    def _held(self, key: str, cluster: int) -> HeldCluster:
        with self._lock:
            return self._clusters[key, cluster]
