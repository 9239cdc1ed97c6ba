"""A fitted model, and the workers that hold it for as long as its estimator needs them."""

import threading
import warnings
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from scipy.linalg import LinAlgWarning

from raykern.multiscale.ensemble import Ensemble, release
from raykern.multiscale.local import Report
from raykern.multiscale.model import Model, StoredPart, is_stored
from raykern.multiscale.options import Options
from raykern.multiscale.rows import Rows
from raykern.parallel.backend import Workforce
from raykern.parallel.pool import Pool, Progress
from raykern.parallel.threads import one_blas_thread
from raykern.store.checkpoint import Checkpoint


class Resident:
    """Workers start on first use, and end with `close` or with the last reference to this."""

    def __init__(self, workforce: Workforce, model: Model | None = None):
        self.workforce = workforce
        self.scratch: Any = None  # a temporary folder that holds the model's parts
        self._model = model
        self._ensemble: Ensemble | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        model = self.model
        if self.scratch is not None:  # the folder ends with this object
            parts = (part.open() for part in model.parts)
            model = replace(model, parts=tuple(parts))
        return Resident, (self.workforce, model)

    def fit(
        self,
        rows: Rows,
        options: Options,
        progress: Progress,
        checkpoint: Checkpoint | None = None,
    ) -> list[Report]:
        ensemble = self._start(self.workforce.open_pool(options.cluster_count(*rows.shape)))
        try:
            reports = ensemble.fit(rows, options, progress, checkpoint)
        except BaseException:
            self._release()
            raise
        _warn_of_jitter(reports)
        return reports

    @property
    def model(self) -> Model:
        ensemble = self._ensemble
        model = self._model if ensemble is None else ensemble.model
        assert model is not None
        return model

    @property
    def ensemble(self) -> Ensemble:
        with self._lock:
            if self._ensemble is not None and self._ensemble.pool.usable():
                return self._ensemble
            model = self.model
            return self._start(self.workforce.open_pool(len(model.parts)), model)

    def successor(self, update: Callable[[Ensemble, Ensemble], Any]) -> tuple["Resident", Any]:
        """What `update(this ensemble, an empty one on the same workers)` makes, and returns."""
        old, heir = self.ensemble, Resident(self.workforce)
        heir.scratch = self.scratch
        with one_blas_thread():
            return heir, update(old, heir._start(old.pool.share()))

    def pool(self) -> Pool:
        return self.ensemble.pool

    def moved_to(self, saved: tuple[StoredPart, ...]) -> None:
        """After a save. Files that the model was read from may be gone, so use the new ones."""
        if self.scratch is None and any(map(is_stored, self.model.parts)):
            self.ensemble.model = replace(self.model, parts=saved)

    def resize(self, n_workers: int) -> None:
        ready = self.ensemble.placement.resize(n_workers)
        self.workforce = replace(self.workforce, n_workers=n_workers)
        if ready < n_workers:
            shortage = self.ensemble.pool.shortage()
            warnings.warn(f"Only {ready} of {n_workers} workers started. {shortage}", stacklevel=3)

    def close(self) -> None:
        """End the workers. The model still answers, from this process's CPU."""
        with self._lock:
            if self._ensemble is not None:
                self._model, self._ensemble = self.model, None
                self._release()
            self.workforce = Workforce("local")

    def _start(self, pool: Pool, model: Model | None = None) -> Ensemble:
        ensemble = Ensemble(pool)
        if model is not None:
            ensemble.model = model
        self._ensemble = ensemble
        self._release = weakref.finalize(ensemble, release, ensemble.pool, ensemble.token)
        self._release.atexit = False  # workers end with the process anyway
        return ensemble


def _warn_of_jitter(reports: list[Report]) -> None:
    jitters = [report.jitter for report in reports if report.jitter]
    if jitters:
        warnings.warn(
            f"The Gram matrix of {len(jitters)} of {len(reports)} clusters was singular to "
            f"rounding, so a jitter of up to {max(jitters):.0e} was added to its diagonal. "
            "A larger alpha, a shorter length scale or a rougher kernel avoids this.",
            LinAlgWarning,
            stacklevel=6,
        )
