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

from raykern.linalg.device import open_device
from raykern.multiscale.coordinator import Coordinator, Fit
from raykern.multiscale.direct import Direct, fits_in_memory
from raykern.multiscale.ensemble import Ensemble
from raykern.multiscale.model import Model, StoredPart, is_stored, portable
from raykern.multiscale.rows import Rows
from raykern.multiscale.worker import Worker
from raykern.parallel.backend import Backend
from raykern.parallel.machine import core_count
from raykern.parallel.placement import NOBODY, Placement, release
from raykern.parallel.pool import Pool
from raykern.parallel.threads import one_blas_thread
from raykern.store.arrays import ArraySource
from raykern.store.checkpoint import Checkpoint
from raykern.store.clusters import cluster_files
from raykern.tuning.choosing import Verdict
from raykern.tuning.options import Options


class HostedModel:
    """Workers start on first use, and end with `close` or with the last reference to this."""

    def __init__(self, model: Model, backend: Backend, placement: Placement | None = None):
        self.model, self.backend, self._placement = model, backend, placement
        self.scratch: Any = None  # a temporary folder that holds the model's parts
        self._release: Callable[[], Any] = lambda: None
        self._direct: Direct | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        """For one that has a borrowed placement, which can be sent to the workers."""
        return HostedModel, (self.model, self.backend, self._placement)

    def on(self, placement: Placement) -> "HostedModel":
        """The model for another process: without its parts, and on a copy of its placement."""
        return HostedModel(replace(self.model, parts=()), self.backend, placement)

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
        return ensemble.predict(X) if direct is None else direct.predict(ensemble.model, X)

    @property
    def is_direct(self) -> bool:
        """Whether a prediction waits for no worker, once it is warm."""
        return self._direct is not None

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.ensemble.gradient(X)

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
        is_here = not pool.is_remote and self.backend.device == "cpu" and fits_in_memory(self.model)
        threads = self.backend.n_workers or core_count()
        self._direct = Direct(self._placement, threads) if is_here else None
        return self._placement


def tuned_of(model: Any) -> Any:
    """What holds the scaling and the kernel, of a hosted model or of one on centres."""
    return model.model.plan if isinstance(model, HostedModel) else model


def fit_hosted(
    rows: Rows,
    options: Options,
    backend: Backend,
    checkpoint: Checkpoint | None = None,
    verdict: Verdict | None = None,
    shared: Pool | None = None,
) -> tuple[HostedModel, Fit]:
    """Models on a `shared` pool keep their factors under one budget."""
    count = options.cluster_count(*rows.shape)
    pool = open_workers(backend, count) if shared is None else shared.share()
    job = partial(Coordinator, rows, options, checkpoint=checkpoint, verdict=verdict)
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


def _hold_arguments(model: Model, clusters: list[int]) -> tuple:
    return [portable(model.parts[j]) for j in clusters], model.plan.local
