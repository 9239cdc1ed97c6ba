"""Data, slow references and process checks that several test modules use."""

import os
import time
import tracemalloc
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as theirs

from raykern import MultiscaleRegressor
from raykern.kernels import Matern

seeds = st.integers(0, 2**16)
accuracy = pytest.mark.accuracy
# `make test` takes the first seed, and `make accuracy` shows that it was not a lucky one.
over_seeds = pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=accuracy) for seed in range(1, 5))]
)
# At Ray's own niceness of 15, an actor gets a few per cent of a core beside another test's fit.
# Processes that Ray starts in advance are of no use to actors with their own environment.
RAY_SETTINGS = {
    "RAY_worker_niceness": "0",
    "RAY_prestart_worker_first_driver": "0",
    "RAY_enable_worker_prestart": "0",
}
FIXED_FLAGS = "--kernel", "matern32", "--alpha", "0.01", "--scaling", "standard"


def small_and_large(names, small, *large):
    """The first case for `make test`, and the others for `make accuracy`."""
    cases = [own if "," in names else [own] for own in large]
    return pytest.mark.parametrize(
        names, [small, *(pytest.param(*c, marks=accuracy) for c in cases)]
    )


def fixed(kind=MultiscaleRegressor, **options):
    """An estimator with nothing to tune, for the tests of all that is not tuning."""
    settled = {"kernel": Matern(1.5, 2.0), "alpha": 0.01, "scaling": "standard", "random_state": 0}
    return kind(**settled | options)


def wave(n, d=3, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, d))
    return X, np.sin(3 * X[:, 0]) + X[:, -1] ** 2 + noise * rng.standard_normal(n)


def shops(n, seed=0):
    """A frame with every kind of column, and a target that depends on each."""
    rng = np.random.default_rng(seed)
    area, town, late = (
        rng.lognormal(7, 0.5, n).round(2),
        rng.integers(3, size=n),
        rng.random(n) < 0.4,
    )
    opened = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D")
    staff = np.where(rng.random(n) < 0.2, np.nan, rng.integers(1, 9, n))
    frame = pd.DataFrame(
        {
            "area": area,
            "town": np.array(["Zürich", "Köln, Süd", "=Lyon"])[town],
            "late": late,
            "opened": opened,
            "staff": staff,
        }
    )
    age = (opened.to_numpy() - np.datetime64("2021")) / np.timedelta64(900, "D")
    return frame, np.log(area) * (1 + town) / 4 + late + age + np.nan_to_num(staff, nan=-3) / 8


def clouds(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, (n, d)), rng.normal(size=(n, d)) * np.linspace(0.5, 1, d) + 0.3


def weighted(n, m, d, seed=0, spread=1.0):
    (X, Y), rng = clouds(max(n, m), d, seed), np.random.default_rng(seed)
    a, b = (rng.lognormal(0, spread, size) for size in (n, m))
    return X[:n], Y[:m], a / a.sum(), b / b.sum()


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - b) ** 2))


def cover(mean, std, truth):
    return np.mean(np.abs(mean - truth) < 1.96 * std)


def reference_gram(family, X, Y, length=1.0):
    if family == "l1":
        return np.exp(-cdist(X / length, Y / length, "cityblock"))
    if family == "gaussian":
        return theirs.RBF(length)(X, Y)
    return theirs.Matern(length, nu=int(family[-2]) / 2)(X, Y)


@contextmanager
def peak_memory():
    """The most that Python and NumPy held at once inside the block, as `.megabytes`."""
    peak = SimpleNamespace()
    tracemalloc.start()
    try:
        yield peak
        peak.megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
    return True


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def family_of(pid):
    return psutil.Process(pid).children(recursive=True)


def all_end(processes):
    return eventually(lambda: not any(map(alive, processes)))


def worker_status(estimator):
    pool = estimator._result.fits[0].ensemble.placement.pool
    return [pool.submit(worker, "status").result() for worker in range(len(pool))]


def outside_environment(**extra):
    """This environment without Ray's settings, as a user's would be, apart from the tests' own."""
    plain = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
    return plain | RAY_SETTINGS | extra
