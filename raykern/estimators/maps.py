"""What transport maps and samplers share: match two clouds, then regress one on the other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from raykern.estimators.matching import Matcher
from raykern.estimators.saveable import Saveable
from raykern.estimators.seeds import draw_seed
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import spaced_rows, typical_distance
from raykern.kernels.stationary import Matern
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.multiscale.rows import ArrayRows
from raykern.parallel.backend import Backend
from raykern.tuning.options import Options


class MapEstimator(Saveable):
    n_workers: int | None
    random_state: Any

    @contextmanager
    def _matcher(self, method: str, n_rows: int) -> Iterator[Matcher]:
        """Inside the block the workers stay up, so that matching and regressions share them."""
        backend = Backend(self.backend, self.n_workers)
        matcher = Matcher(method, backend, draw_seed(self.random_state))
        with matcher.workers(n_rows):
            yield matcher

    def _regress(
        self, matcher: Matcher, X: np.ndarray, Y: np.ndarray, kernel: Kernel, alpha: float = 0.0
    ) -> HostedModel:
        """A linear trend plus the kernel."""
        options = Options(
            kernel,
            alpha,
            None,
            coarse="polynomial",
            seed=matcher.seed,
            degree=1,
            keep_factors=False,
        )
        return fit_hosted(ArrayRows(X, Y), options, matcher.backend)[0]


def rough_kernel(X: np.ndarray, units: np.ndarray | float = 1.0) -> Kernel:
    """Matérn 1/2, which interpolates any points, at the median distance of X / units."""
    return Matern(0.5, typical_distance("matern12", spaced_rows(X / units, 256)) * units)


def require_width(rows: np.ndarray, name: str, width: int) -> np.ndarray:
    if rows.shape[1] != width:
        raise ValueError(f"{name} has {rows.shape[1]} columns, and the model takes {width}.")
    return rows
