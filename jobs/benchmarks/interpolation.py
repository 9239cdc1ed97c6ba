"""A smooth function of three variables, against SciPy's `RBFInterpolator`."""

from collections.abc import Iterator

import numpy as np
from scipy.interpolate import RBFInterpolator
from sklearn.metrics import root_mean_squared_error

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed, warm


def run(settings: Settings) -> Iterator[Row]:
    warm("local").close()
    X, y = smooth_rows(settings.size(200_000, 1000), 3, noise=0)
    Z, truth = smooth_rows(settings.size(50_000, 200), 3, noise=0, seed=1)
    model, fitting = timed(raykern.MultiscaleRegressor(random_state=0).fit, X, y)
    found, seconds = timed(model.predict, Z)
    error = root_mean_squared_error(truth, found)
    assert error < 0.01 * np.std(truth), "the fit is wrong"
    measured = f"RMSE {error:.1e}, {len(Z) / seconds:,.0f} rows a second, fitted in {fitting:.0f} s"
    yield f"ours, on {len(X):,} points", measured, ""
    for kernel, count in ("thin_plate_spline", 50), ("quintic", 100):
        peer = RBFInterpolator(X, y, neighbors=count, kernel=kernel)
        found, theirs = timed(peer, Z)
        measured = (
            f"RMSE {root_mean_squared_error(truth, found):.1e}; "
            f"we predict {theirs / seconds:.0f}× as fast"
        )
        yield f"`{kernel}`, {count} neighbours", measured, "a lower error, ≥ 10×"
