"""Choose a kernel and ridge by the error on a second, independent sample."""

import numpy as np

from raykern.gp.exact import Process
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import spaced_rows, typical_distance
from raykern.kernels.families import named_kernel
from raykern.linalg.cpu import CpuDevice
from raykern.parallel.threads import map_on_cores

PairedRows = tuple[np.ndarray, np.ndarray]
RIDGES = np.logspace(2, -4, 13)


def tune_on_two_samples(first: PairedRows, second: PairedRows) -> tuple[Kernel, float]:
    """The Matérn 3/2 kernel and ridge with which a linear trend plus a kernel, fitted to either
    sample (X, Y), best predicts the other.

    Leave-one-out cannot do this for a matching: neighbours' errors agree, so it would keep them.
    """
    origin = first[0].mean(axis=0)
    unit = typical_distance("matern32", spaced_rows(first[0], 256))
    first, second = (((X - origin) / unit, Y) for X, Y in (first, second))
    folds = [_detrended(first, second), _detrended(second, first)]
    kernel = named_kernel("matern32")

    def best_ridge(length: float) -> tuple[float, float, float]:
        device, best = CpuDevice(), (np.inf, length, RIDGES[0])
        for ridge in RIDGES:
            error = 0.0
            for (X, residuals), (Z, truth) in folds:
                points = device.put(X / length)
                process = Process(kernel, X / length, points, ridge, np.ones(len(X)))
                coef = process.factorize(0).solve(residuals)
                error += float(((points.product(kernel, Z / length, coef) - truth) ** 2).sum())
            if error > 1.05 * best[0]:
                break
            best = min(best, (error, length, ridge))
        return best

    _, length, ridge = min(map_on_cores(best_ridge, [0.25, 0.5, 1.0, 2.0]))
    return named_kernel("matern32", length * unit), float(ridge)


def _detrended(train: PairedRows, test: PairedRows) -> tuple[PairedRows, PairedRows]:
    def design(X: np.ndarray) -> np.ndarray:
        linear = X if 2 * (X.shape[1] + 1) <= len(train[0]) else X[:, :0]
        return np.column_stack([np.ones(len(X)), linear])

    trend = np.linalg.lstsq(design(train[0]), train[1], rcond=1e-6)[0]
    first, second = ((X, Y - design(X) @ trend) for X, Y in (train, test))
    return first, second
