"""What the multiscale regressor and classifier share: their options, and the fit."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.estimators.inputs import feature_rows, require_target, target_names
from raykern.estimators.resident import Resident
from raykern.estimators.saveable import Saveable
from raykern.estimators.seeds import draw_seed
from raykern.kernels.checks import require_option
from raykern.kernels.stationary import Kernel
from raykern.multiscale.options import Options
from raykern.multiscale.plan import Plan
from raykern.runtime.backends import check_backend


class Supervised(Saveable):
    _one_hot = False

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        alpha: float | str = "auto",
        scaling: str | None = "auto",
        n_clusters: int | str = "auto",
        overlap: float | str = "auto",
        coarse: str | None = "kernel",
        n_centers: int | str = "auto",
        centers: str = "kmeans",
        backend: str = "auto",
        n_workers: int | None = None,
        device: str = "cpu",
        random_state: Any = None,
    ):
        self.kernel = kernel
        self.alpha = alpha
        self.scaling = scaling
        self.n_clusters = n_clusters
        self.overlap = overlap
        self.coarse = coarse
        self.n_centers = n_centers
        self.centers = centers
        self.backend = backend
        self.n_workers = n_workers
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit rows X (n, d) to y. If it fails, an earlier fit stands as it was."""
        return self._fit_or_keep(X, y)

    def _fit(self, X: Any, y: Any) -> None:
        options = Options(
            self.kernel,
            self.alpha,
            self.scaling,
            self.n_clusters,
            self.overlap,
            self.coarse,
            self.n_centers,
            self.centers,
            draw_seed(self.random_state),
            self._one_hot,
        )
        check_backend(self.backend, self.n_workers)
        require_option("device", self.device, ["cpu"])
        require_target(self, y)
        rows, targets = feature_rows(self, X, reset=True), self._encode(y)
        if len(rows) != len(targets):
            raise ValueError(f"X has {len(rows)} rows and y has {len(targets)}; they must agree.")
        self._target_names = target_names(y)
        resident = Resident(self.backend, self.n_workers)
        reports = resident.fit(rows, targets, options, self._progress)
        self._residents = {"model": resident}
        truth = np.concatenate([report.probe_targets for report in reports])
        self._calibrate(truth, truth - np.concatenate([report.probe_errors for report in reports]))

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self._apply("model", feature_rows(self, X, reset=False))

    @abstractmethod
    def _encode(self, y: Any) -> np.ndarray:
        """The (n, t) float targets, after noting what turns scores back into predictions."""

    @abstractmethod
    def _calibrate(self, truth: np.ndarray, held_out: np.ndarray) -> None:
        """Learn from some rows' targets and their leave-one-out predictions."""

    @property
    def _plan(self) -> Plan:
        check_is_fitted(self)
        return self._residents["model"].model.plan

    @property
    def kernel_(self) -> Kernel:
        """The kernel in use, on the scaled rows."""
        return self._plan.kernel

    @property
    def alpha_(self) -> float:
        return self._plan.local.alpha

    @property
    def scaling_(self) -> str | None:
        return self._plan.scaling.name

    @property
    def n_clusters_(self) -> int:
        return self._plan.router.n_clusters

    @property
    def overlap_(self) -> float:
        return self._plan.overlap
