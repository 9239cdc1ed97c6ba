"""A smooth function of three variables, against SciPy's `RBFInterpolator`."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import RBFInterpolator
from sklearn.metrics import root_mean_squared_error

import raykern
from jobs.benchmarks.harness import Heading, Row, Settings, smooth_rows, timed


def run(settings: Settings) -> Iterator[Row]:
    settings.warm("local").close()
    X, y = smooth_rows(settings.size(200_000, 1000), 3, noise=0)
    Z, truth = smooth_rows(settings.size(50_000, 200), 3, noise=0, seed=1)
    model, fitting = timed(raykern.MultiscaleRegressor(random_state=0).fit, X, y)
    found, seconds = timed(model.predict, Z)
    error = root_mean_squared_error(truth, found)
    assert error < 0.01 * np.std(truth), "the fit is wrong"
    yield Heading(f"{len(X):,} points, {len(Z):,} queries", "RMSE", "fit", "queries", "in all")
    yield "raykern", f"{error:.1e}", *_times(fitting, seconds)
    for kernel, count in ("thin_plate_spline", 50), ("quintic", 100), ("quintic", 130):
        peer, fitting = timed(RBFInterpolator, X, y, neighbors=count, kernel=kernel)
        found, seconds = timed(peer, Z)
        error = root_mean_squared_error(truth, found)
        yield f"SciPy, `{kernel}`, {count} neighbours", f"{error:.1e}", *_times(fitting, seconds)


def _times(fitting: float, asking: float) -> list[str]:
    return [f"{seconds:.1f} s" for seconds in (fitting, asking, fitting + asking)]
