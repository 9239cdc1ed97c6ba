"""A fitted model, and the workers that hold it for as long as its estimator needs them."""

import threading
import warnings
import weakref

import numpy as np
from scipy.linalg import LinAlgWarning

from raykern.multiscale.ensemble import Ensemble, release
from raykern.multiscale.local import Report
from raykern.multiscale.model import Model
from raykern.multiscale.options import Options
from raykern.multiscale.pool import Progress
from raykern.runtime.backends import open_pool


class Resident:
    """Workers start on first use, and end with `close` or with the last reference to this."""

    def __init__(self, backend: str, n_workers: int | None, model: Model | None = None):
        self.backend, self.n_workers = backend, n_workers
        if model is not None:
            self.model = model
        self._ensemble: Ensemble | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return Resident, (self.backend, self.n_workers, self.model)

    def fit(
        self, X: np.ndarray, targets: np.ndarray, options: Options, progress: Progress
    ) -> list[Report]:
        ensemble = self._open(options.cluster_count(*X.shape))
        try:
            reports = ensemble.fit(X, targets, options, progress)
        except BaseException:
            self.close()
            raise
        self.model = ensemble.model
        _warn_of_jitter(reports)
        return reports

    @property
    def ensemble(self) -> Ensemble:
        with self._lock:
            if self._ensemble is None or not self._ensemble.pool.usable():
                self._open(len(self.model.parts)).model = self.model
            assert self._ensemble is not None
            return self._ensemble

    def close(self) -> None:
        """End the workers. The model still answers, from this process."""
        with self._lock:
            if self._ensemble is not None:
                self._release()
            self._ensemble, self.backend = None, "local"

    def _open(self, n_clusters: int) -> Ensemble:
        ensemble = Ensemble(open_pool(self.backend, self.n_workers, n_clusters))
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
            stacklevel=5,
        )
