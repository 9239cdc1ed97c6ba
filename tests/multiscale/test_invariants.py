import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import (
    accuracy,
    over_seeds,
    peak_memory,
    seeds,
    small_and_large,
    wave,
    worker_status,
)

overlaps = st.sampled_from([0, 0.1, 0.5, 2.0])
coarses = st.sampled_from(["kernel", "polynomial", None])
scalings = st.sampled_from(["auto", "standard", "erfinv", None])


@small_and_large("n", 60, 260)
@given(seeds, st.integers(1, 4), st.integers(1, 45), overlaps, coarses, scalings, st.booleans())
def test_alpha_zero_interpolates(n, seed, d, n_clusters, overlap, coarse, scaling, noisy):
    X, y = wave(n, d, noise=float(noisy), seed=seed)
    model = MultiscaleRegressor("auto", 0, scaling, n_clusters, overlap, coarse, random_state=seed)
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-6 * np.ptp(y), rtol=0)


@given(st.integers(2, 50), overlaps)
def test_alpha_zero_interpolates_on_a_lattice_whose_rows_lie_on_borders(n_clusters, overlap):
    X = np.indices((15, 15)).reshape(2, -1).T
    y = np.random.default_rng(0).normal(size=len(X))
    model = MultiscaleRegressor(Matern(0.5), 0, None, n_clusters, overlap, random_state=0)
    assert_allclose(model.fit(X, y).predict(X), y, atol=1e-8)


@given(seeds, st.integers(1, 40), overlaps, st.integers(2, 5))
def test_a_row_does_not_depend_on_its_batch_or_on_the_workers(seed, n_clusters, overlap, workers):
    X, y = wave(400, noise=0.1, seed=seed)
    Z = 1.3 * wave(50, seed=seed + 1)[0]
    model = MultiscaleRegressor(Matern(), 0.01, "standard", n_clusters, overlap, random_state=seed)
    together = model.set_params(n_workers=1).fit(X, y).predict(Z)
    assert_allclose([model.predict(z[None])[0] for z in Z[:8]], together[:8], atol=1e-10)
    assert_array_equal(model.set_params(n_workers=workers).fit(X, y).predict(Z), together)


def largest_jump(model, seed):
    """Follow the largest step along a line down to a tiny interval: only a jump survives."""
    a, b = np.random.default_rng(seed).uniform(-1.2, 1.2, (2, model.n_features_in_))
    for _ in range(4):
        line = np.linspace(a, b, 1000)
        steps = np.abs(np.diff(model.predict(line)))
        a, b = line[steps.argmax()], line[steps.argmax() + 1]
    return steps.max()


@given(seeds, st.integers(2, 70), st.sampled_from([0.2, 1.0, 12.0]))
def test_overlap_makes_predictions_continuous(seed, n_clusters, overlap):
    X, y = wave(500, noise=1.0, seed=seed)
    model = MultiscaleRegressor(Matern(), 0.1, None, n_clusters, overlap, random_state=seed)
    assert largest_jump(model.fit(X, y), seed) < 1e-7


def test_the_hard_partition_does_jump():
    model = MultiscaleRegressor(Matern(), 0.1, None, 40, 0, random_state=0)
    assert largest_jump(model.fit(*wave(500, noise=1.0)), 0) > 0.01


@over_seeds
@small_and_large("effort", "fast", "default")
def test_a_seed_fixes_the_model_and_nothing_of_the_callers_changes(seed, effort, request):
    request.addfinalizer(threadpool_limits(2).restore_original_limits)
    X, y = wave(250, noise=0.1, seed=seed)
    kept = X.copy(), y.copy()
    before = np.random.get_state()[1].copy(), dict(os.environ), threadpool_info()
    first, second, _ = (
        MultiscaleRegressor(n_clusters=3, random_state=state, effort=effort).fit(X, y).predict(X)
        for state in (seed, seed, None)
    )
    assert_array_equal(first, second)
    assert_array_equal(X, kept[0])
    assert_array_equal(y, kept[1])
    assert_array_equal(np.random.get_state()[1], before[0])
    assert (dict(os.environ), threadpool_info()) == before[1:]


def test_factors_stay_within_the_budget_and_are_rebuilt_on_demand(monkeypatch):
    monkeypatch.setenv("RAYKERN_FACTOR_MB", "1")
    model = MultiscaleRegressor(Matern(), 0.1, None, 8, 0, n_workers=1).fit(*wave(2400))
    (status,) = worker_status(model)
    assert (status["clusters"], status["factors"]) == (8, 2)
    assert status["factor_bytes"] <= 1 << 20
    ensemble = model._result.fits[0].ensemble
    factor = ensemble.placement.pool.submit(0, "factor", ensemble.placement.key, 0).result()
    part = ensemble.model.parts[0].open()
    residuals = part.targets - ensemble.model.coarse.predict(part.points + part.origin)
    assert_allclose(factor.solve(residuals), part.coef, atol=1e-8)


@accuracy
def test_225_000_rows_and_a_million_queries_take_bounded_memory(monkeypatch):
    monkeypatch.setenv("RAYKERN_FACTOR_MB", "20")
    X, y = wave(225_000)
    Z, truth = wave(1_000_000, seed=1)
    model = MultiscaleRegressor(Matern(2.5), 1e-3, None, 900, 0.2, n_centers=50, n_workers=2)
    small = MultiscaleRegressor(Matern(2.5), 1e-3, None).fit(X[:300], y[:300])
    with peak_memory() as peak:
        model.fit(X, y)
        answers = small.predict(Z)
    assert peak.megabytes < 350
    assert np.abs(model.predict(Z[:1000]) - truth[:1000]).mean() < 0.01
    assert np.abs(answers - truth).mean() < 0.05


def test_a_cluster_that_cannot_fit_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="Raise n_clusters"):
        MultiscaleRegressor(Matern(), 0.1, None, n_clusters=1).fit(*wave(500_000, 2))
