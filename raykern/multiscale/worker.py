"""The Worker: it holds clusters of one or more models, and their factors under a budget."""

import os
from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from raykern.linalg.cholesky import Factor
from raykern.linalg.device import Device, open_device
from raykern.linalg.least_squares import Basis
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import HeldCluster, LocalModel, LocalSettings, Members, Report
from raykern.multiscale.local_fit import extend_local, fit_local, solve_local
from raykern.multiscale.model import Part
from raykern.multiscale.rows import Batch
from raykern.parallel.threads import one_blas_thread
from raykern.store.arrays import ArrayFile, DamagedModelError
from raykern.store.checkpoint import Checkpoint


class NotHeldError(LookupError):
    """The worker does not hold a cluster: it was restarted, or the cluster has moved."""


@dataclass(frozen=True)
class FitTask:
    settings: LocalSettings
    coarse: CoarseModel
    checkpoint: Checkpoint | None
    finished: dict[int, ArrayFile]
    wants_outline: bool


Finished = tuple[LocalModel | None, ArrayFile | None, Report]


def factor_budget(room: int) -> int:
    """Bytes of factors for a worker to keep, where it could spare `room`."""
    text = os.environ.get("RAYKERN_FACTOR_MB")
    if text is None:
        return min(1 << 30, room)
    if not text.strip().isdecimal():
        raise ValueError(f"RAYKERN_FACTOR_MB must be a whole number of megabytes; got {text!r}.")
    return int(text) << 20


class Worker:
    """Clusters are named by their model's token and their number. One call runs at a time."""

    def __init__(self, budget: int, device: str = "cpu"):
        self._budget, self._device_name = budget, device
        self._models: dict[tuple[str, int], HeldCluster] = {}
        self._factors: OrderedDict[tuple[str, int], Factor] = OrderedDict()
        self._factor_bytes = 0

    @cached_property
    def _device(self) -> Device:
        """Opened at first use, so that a missing GPU fails a call and does not kill the actor."""
        return open_device(self._device_name)

    def status(self) -> dict[str, Any]:
        return {
            "pid": os.getpid(),
            "clusters": len(self._models),
            "factors": len(self._factors),
            "factor_bytes": self._factor_bytes,
        }

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A piece of work that leaves no state behind."""
        with one_blas_thread():
            return function(*arguments)

    def fit(self, token: str, batch: Batch, task: FitTask) -> dict[int, Finished]:
        """Fit and hold the batch's clusters, or restore those that a checkpoint has."""
        if task.checkpoint is not None:
            task.checkpoint.require_visible()
        results = {}
        for cluster, members in batch.open().items():
            self.drop(token, [cluster])
            with one_blas_thread():
                file, report = self._restore(token, cluster, task) or self._fit(
                    token, cluster, members, task
                )
            outline = self._model(token, cluster).model.without_points()
            results[cluster] = outline if task.wants_outline else None, file, report
        return results

    def _fit(
        self, token: str, cluster: int, members: Members, task: FitTask
    ) -> tuple[ArrayFile | None, Report]:
        held, factor, report = fit_local(members, cluster, task.settings, task.coarse, self._device)
        self._models[token, cluster] = held
        if task.settings.keep_factors:
            self._keep((token, cluster), factor)
        if task.checkpoint is None:
            return None, report
        found = {name: np.asarray(value) for name, value in vars(report).items()}
        return task.checkpoint.write_cluster(cluster, held.model.to_arrays() | found), report

    def _restore(self, token: str, cluster: int, task: FitTask) -> tuple[ArrayFile, Report] | None:
        if cluster not in task.finished:
            return None
        try:
            arrays = task.finished[cluster].read()
        except DamagedModelError:
            return None
        self.hold(token, cluster, LocalModel.from_arrays(arrays))
        report = Report(float(arrays["jitter"]), *(arrays[f.name] for f in fields(Report)[1:]))
        return task.finished[cluster], report

    def hold(self, token: str, cluster: int, part: Part) -> None:
        self.drop(token, [cluster])
        model = part.open()
        self._models[token, cluster] = HeldCluster(model, self._device.put(model.points))

    def holds(self, token: str, clusters: list[int]) -> bool:
        return all((token, cluster) in self._models for cluster in clusters)

    def drop(self, token: str, clusters: Iterable[int] | None = None) -> None:
        if clusters is None:
            clusters = [cluster for owner, cluster in self._models if owner == token]
        for cluster in clusters:
            self._models.pop((token, cluster), None)
            self._evict((token, cluster))

    def predict(
        self, token: str, points: np.ndarray, requests: list[tuple[int, np.ndarray]]
    ) -> list[np.ndarray]:
        """For each (cluster, rows), that cluster's prediction at points[rows]."""
        with one_blas_thread():
            return [self._model(token, cluster).predict(points[rows]) for cluster, rows in requests]

    def query(
        self,
        token: str,
        points: np.ndarray,
        requests: list[tuple[int, np.ndarray]],
        question: Callable[..., np.ndarray],
        settings: LocalSettings,
    ) -> list[np.ndarray]:
        """As `predict`, for a function of `queries`."""
        with one_blas_thread():
            return [
                question(
                    self._model(token, j),
                    points[rows],
                    partial(self.factor, token, j, settings),
                    settings.alpha,
                )
                for j, rows in requests
            ]

    def sizes(self, token: str, clusters: list[int]) -> list[int]:
        return [len(self._model(token, cluster).model.points) for cluster in clusters]

    def project(self, token: str, clusters: list[int], basis: Basis, targets: np.ndarray) -> list:
        """Each cluster's own rows' share of Φᵀ targets."""
        with one_blas_thread():
            return [self._model(token, j).model.project(basis, targets) for j in clusters]

    def refit(
        self,
        token: str,
        new_token: str,
        clusters: list[int],
        targets: np.ndarray,
        settings: LocalSettings,
        coarse: CoarseModel,
    ) -> list[tuple[LocalModel, Report]]:
        results = []
        for cluster in clusters:
            held, factor = self._model(token, cluster), self.factor(token, cluster, settings)
            with one_blas_thread():
                held, report = solve_local(held, factor, targets[held.model.ids], settings, coarse)
            self._succeed((token, cluster), new_token, held, factor)
            results.append((held.model.without_points(), report))
        return results

    def extend(
        self,
        token: str,
        new_token: str,
        additions: list[tuple[int, Members | None]],
        settings: LocalSettings,
        coarse: CoarseModel,
    ) -> list[LocalModel | None]:
        """For each cluster that grew, its model with the new points alone."""
        results: list[LocalModel | None] = []
        for cluster, added in additions:
            held, factor = self._model(token, cluster), self._factors.get((token, cluster))
            m = len(held.model.points)
            if added is not None:
                with one_blas_thread():
                    held, factor = extend_local(held, factor, added, settings, coarse, self._device)
            self._succeed((token, cluster), new_token, held, factor)
            grown = replace(held.model, points=held.model.points[m:].copy())
            results.append(None if added is None else grown)
        return results

    def factor(self, token: str, cluster: int, settings: LocalSettings) -> Factor:
        """The cluster's factor, rebuilt if it was evicted or never made here."""
        factor = self._evict((token, cluster))
        if factor is None:
            with one_blas_thread():
                factor = self._model(token, cluster).factor(settings)
        self._keep((token, cluster), factor)
        return factor

    def _succeed(
        self, key: tuple[str, int], token: str, held: HeldCluster, factor: Factor | None
    ) -> None:
        """Hold a cluster's next version under a new token. The factor's room passes to it."""
        self._evict(key)
        self.drop(token, [key[1]])
        self._models[token, key[1]] = held
        if factor is not None:
            self._keep((token, key[1]), factor)

    def _evict(self, key: tuple[str, int]) -> Factor | None:
        factor = self._factors.pop(key, None)
        self._factor_bytes -= 0 if factor is None else factor.triangle.nbytes
        return factor

    def _model(self, token: str, cluster: int) -> HeldCluster:
        if (token, cluster) not in self._models:
            raise NotHeldError(f"This worker does not hold cluster {cluster}.")
        return self._models[token, cluster]

    def _keep(self, key: tuple[str, int], factor: Factor) -> None:
        self._factors[key] = factor
        self._factor_bytes += factor.triangle.nbytes
        while self._factor_bytes > self._budget:
            self._evict(next(iter(self._factors)))
