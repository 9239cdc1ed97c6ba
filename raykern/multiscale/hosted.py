"""A fitted model, and the workers that hold it for as long as it is in use."""

import os
import threading
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from raykern.data.dataset import Dataset
from raykern.data.sources import TemporaryFolder
from raykern.files.json_value import Json
from raykern.kernels.scaling import Turn
from raykern.kernels.strips import WIDEST
from raykern.linalg.device import open_device
from raykern.multiscale.coordinator import Coordinator, Fit
from raykern.multiscale.direct import FEW_ROWS, Direct, fits_in_memory
from raykern.multiscale.ensemble import Ensemble
from raykern.multiscale.model import ClusterModel, StoredPart, is_stored, portable
from raykern.multiscale.plan import Plan
from raykern.multiscale.saving import Writer, write_model
from raykern.multiscale.worker import Worker
from raykern.parallel.backend import Backend
from raykern.parallel.clients import Borrowed
from raykern.parallel.machine import core_count
from raykern.parallel.placement import NOBODY, Placement, release
from raykern.parallel.pool import Pool
from raykern.parallel.threads import one_blas_thread
from raykern.store.arrays import ArraySource
from raykern.store.checkpoint import Checkpoint
from raykern.store.clusters import cluster_files
from raykern.tuning.choosing import TuningResult
from raykern.tuning.options import Options


class HostedModel:
    """Workers start on first use, and end with `close` or with the last reference to this."""

    has_std = True

    def __init__(self, model: ClusterModel, backend: Backend, placement: Placement | None = None):
        self.model, self.backend, self._placement = model, backend, placement
        self.scratch: TemporaryFolder | None = None  # if the model's parts are in one
        self._release: Callable[[], Any] = lambda: None
        self._direct: Direct | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        """For one that has a borrowed placement, which can be sent to the workers."""
        return HostedModel, (self.model, self.backend, self._placement)

    def borrowed(self, with_parts: bool = False) -> "HostedModel":
        """For another process: on a copy of its placement."""
        model = self.model if with_parts else replace(self.model, parts=())
        return HostedModel(model, self.backend, Borrowed(self.ensemble.placement))

    @property
    def hosted(self) -> "HostedModel":
        return self

    @property
    def plan(self) -> Plan:
        return self.model.plan

    @property
    def n_targets(self) -> int:
        return self.model.n_targets

    @property
    def ensemble(self) -> Ensemble:
        with self._lock:
            if self._placement is None or not self._placement.pool.usable():
                count = len(self.model.parts)
                self._placement = self._own(
                    open_workers(self.backend, count), _new_key(), [NOBODY] * count
                )
            return Ensemble(self.model, self._placement)

    def predict(self, X: np.ndarray) -> np.ndarray:
        ensemble, direct = self.ensemble, self._direct
        is_large = len(X) > FEW_ROWS and len(self.plan.scaling.length) > WIDEST
        if direct is None or (is_large and self.backend.device != "cpu"):  # a GPU's kind of work
            return ensemble.predict(X)
        return direct.predict(ensemble.model, X)

    def predict_with_std(self, X: np.ndarray) -> np.ndarray:
        return self.ensemble.predict_with_std(X)

    @property
    def is_direct(self) -> bool:
        """Whether a prediction waits for no worker, once it is warm."""
        return self._direct is not None

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.ensemble.gradient(X)

    def gradient_std(self, X: np.ndarray, turn: Turn | None) -> np.ndarray:
        return self.ensemble.gradient_std(X, turn)

    def warm_up(self) -> None:
        (ensemble := self.ensemble).warm_up()
        if self._direct is not None:
            self._direct.warm_up(ensemble.model)

    def updated(self, update: Callable[[Ensemble, str], Fit]) -> tuple["HostedModel", Fit]:
        """The model that `update(this ensemble, a new key)` leaves on the same workers."""
        old = self.ensemble
        with one_blas_thread():
            new, fit = _hosted(partial(update, old), old.placement.pool.share(), self.backend)
        new.scratch = self.scratch
        return new, fit

    def save(self, folder: Writer, name: str) -> Json:
        return write_model(self.model, folder, name, lambda: self.ensemble.placement.pool)

    def moved_to(self, saved: Mapping[str, ArraySource], name: str) -> None:
        """After a save. Files that the model was read from may be gone, so use the new ones."""
        if self.scratch is None and any(map(is_stored, self.model.parts)):
            files = cluster_files(saved, name, len(self.model.parts))
            self.model = replace(self.model, parts=tuple(map(StoredPart, files)))
            self.ensemble.placement.arguments = partial(_hold_arguments, self.model)

    def resize(self, n_workers: int) -> None:
        placement = self.ensemble.placement
        ready = placement.resize(n_workers)
        self.backend = replace(self.backend, n_workers=n_workers)
        self._direct = self._direct and replace(self._direct, n_threads=n_workers)
        if ready < n_workers:
            shortage = placement.pool.shortage()
            warnings.warn(f"Only {ready} of {n_workers} workers started. {shortage}", stacklevel=3)

    def close(self) -> None:
        """End the workers. The model still answers, from this process's CPU."""
        with self._lock:
            self._release()
            self._placement, self._direct, self.backend = None, None, Backend("local")

    def _own(self, pool: Pool, key: str, workers: list[int]) -> Placement:
        self._placement = Placement(pool, key, workers, partial(_hold_arguments, self.model))
        self._release = finalizer = weakref.finalize(self._placement, release, pool, key)
        finalizer.atexit = False  # workers end with the process anyway
        is_here = not pool.is_remote and fits_in_memory(self.model)
        threads = (self.backend.device == "cpu" and self.backend.n_workers) or core_count()
        self._direct = Direct(self._placement, threads) if is_here else None
        return self._placement


def fit_hosted(
    dataset: Dataset,
    options: Options,
    backend: Backend,
    checkpoint: Checkpoint | None = None,
    tuning: TuningResult | None = None,
    shared: Pool | None = None,
) -> tuple[HostedModel, Fit]:
    """Models on a `shared` pool keep their factors under one budget."""
    count = options.cluster_count(*dataset.shape)
    pool = open_workers(backend, count) if shared is None else shared.share()
    job = partial(Coordinator, dataset, options, checkpoint=checkpoint, tuning=tuning)
    hosted, fit = _hosted(lambda key: pool.coordinate(job(key)), pool, backend)
    warn_of_jitter(fit)
    return hosted, fit


def warn_of_jitter(fit: Fit) -> None:
    if jitters := [jitter for report in fit.reports for jitter in report.jitters]:
        warnings.warn(
            f"The Gram matrix of {len(jitters)} of {len(fit.workers)} clusters was singular to "
            f"rounding, so a jitter of up to {max(jitters):.0e} was added to its diagonal. "
            "A larger alpha, a shorter length scale or a rougher kernel avoids this.",
            LinAlgWarning,
            stacklevel=5,
        )


def _hosted(work: Callable[[str], Fit], pool: Pool, backend: Backend) -> tuple[HostedModel, Fit]:
    key = _new_key()
    try:
        fit = work(key)
    except BaseException:
        release(pool, key)
        raise
    hosted = HostedModel(fit.model, backend)
    hosted._own(pool, key, fit.workers)
    return hosted, fit


def open_workers(backend: Backend, n_clusters: int) -> Pool:
    if not backend.uses_ray():
        open_device(backend.device)  # so that a missing GPU is reported before any tuning
    return backend.open_pool(n_clusters, Worker)


def _new_key() -> str:
    return os.urandom(8).hex()


def _hold_arguments(model: ClusterModel, clusters: list[int]) -> tuple:
    return [portable(model.parts[j]) for j in clusters], model.plan.local
