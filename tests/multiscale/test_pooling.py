"""Many noisy rows, whose clusters add to the coarse level only what is beyond chance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import raykern
from raykern import KernelRegressor, MultiscaleRegressor
from raykern.multiscale.shrinkage import cluster_shares
from tests.support import accuracy, cover, over_seeds, rmse

OPTIONS = {"scaling": "standard", "trees": False, "random_state": 0}


def wave(X):
    return np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])


def noisy(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 2))
    return X, wave(X) + rng.standard_normal(n)


(X, y), (Z, new) = noisy(6000), noisy(2000, 9)


@pytest.fixture(scope="module")
def fitted():
    return MultiscaleRegressor(**OPTIONS).fit(X, y)


@pytest.fixture
def model(fitted):
    return pickle.loads(pickle.dumps(fitted))


def clusters_of(model):
    return model._result.fits[0].model


def test_a_large_fits_clusters_are_of_half_the_size_unless_their_number_is_given(
    fitted, monkeypatch
):
    monkeypatch.setattr("raykern.multiscale.coordinator.MOST_ROWS", len(X))
    assert MultiscaleRegressor(**OPTIONS).fit(X, y).n_clusters_ == 2 * fitted.n_clusters_
    given = MultiscaleRegressor(n_clusters=4, **OPTIONS).fit(X, y)
    assert given.n_clusters_ == 4 and clusters_of(given).plan.local.pools


def test_it_is_the_exact_process_of_all_the_rows(fitted):
    clusters = clusters_of(fitted)
    assert not clusters.shares.any()
    basis, kernel, at = clusters.coarse.basis, clusters.plan.local.kernel, Z[:200]
    points, queries = clusters.plan.points(X), clusters.plan.points(at)
    ridges = fitted.alpha_ / basis.precisions[kernel(points, basis.centers).argmax(axis=1)]
    weights = np.linalg.solve(kernel(points) + np.diag(ridges), kernel(points, queries))
    mean, std = fitted.predict(at, return_std=True, noise=False)
    assert_allclose(mean, y.mean() + weights.T @ (y - y.mean()), atol=0.01)
    variances = (1 - (weights * kernel(points, queries)).sum(axis=0)) / fitted.alpha_
    assert_allclose(std, variances**0.5, rtol=0.1)


def test_scores_deviations_draws_and_slopes_agree_with_the_predictions(fitted):
    mean, std = fitted.predict(Z, return_std=True)
    assert_allclose(mean, fitted.predict(Z), atol=1e-9)
    assert_allclose(fitted.validation_["rmse"], rmse(mean, new), rtol=0.04)
    assert_allclose(cover(mean, std, new), 0.95, atol=0.015)
    at, step = Z[:20], np.array([0.01, 0])
    of_function = fitted.predict(at, return_std=True, noise=False)[1]
    ahead, behind = np.split(fitted.sample_y(np.vstack([at + step, at - step]), 500, 0), 2)
    assert_allclose(((ahead + behind) / 2).std(axis=1), of_function, rtol=0.15)
    rises = ahead - behind
    slopes, doubts = fitted.gradient(at, return_std=True)
    assert_allclose(
        slopes[:, 0], (fitted.predict(at + step) - fitted.predict(at - step)) / 0.02, atol=0.01
    )
    assert_allclose(doubts[:, 0], rises.std(axis=1) / 0.02, rtol=0.15)


def test_a_saved_model_answers_alike(fitted, tmp_path):
    fitted.save(tmp_path)
    for ask in (
        lambda m: m.predict(Z, True, noise=False),
        lambda m: m.gradient(Z[:9], return_std=True),
    ):
        assert_allclose(ask(raykern.load(tmp_path)), ask(fitted), rtol=1e-6, atol=1e-9)


def test_refit_stays_pooled_but_lets_a_cluster_keep_what_stands_out(model, fitted):
    assert_allclose(model.refit(1 - 2 * y).predict(Z), 1 - 2 * fitted.predict(Z), atol=1e-6)
    model.refit(y + 10 * (X[:, 0] > 0.3))
    assert clusters_of(model).shares.max() > 0.8


def test_new_rows_in_a_new_region_are_learnt(model):
    more, queries = X[:3000] / 2 + [1.6, 0], Z[:300] / 3 + [1.6, 0]
    model.partial_fit(more, 5 + y[:3000] - wave(X[:3000]))
    assert rmse(model.predict(queries), 5) < 0.3


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_files_give_the_same_model(backend, fitted, tmp_path, request):
    if backend == "ray":
        request.getfixturevalue("ray")
    pd.DataFrame(X, columns=list("ab")).assign(y=y).to_parquet(path := tmp_path / "rows.parquet")
    queries = pd.DataFrame(Z[:50], columns=list("ab"))
    with MultiscaleRegressor(**OPTIONS, backend=backend).fit(path, "y") as model:
        assert_allclose(model.predict(queries, True), fitted.predict(Z[:50], True), atol=1e-3)
        slopes = model.gradient(queries, return_std=True)
        assert_allclose(slopes, fitted.gradient(Z[:50], return_std=True), atol=0.02)


@pytest.mark.parametrize("signal", [0, 0.5, 1.5])
def test_the_common_share_is_the_best_multiple(signal):
    """Each cluster fits four directions freely, in which the truth has the variance `signal`."""
    values = np.random.default_rng(0).normal(0, (1 + signal) ** 0.5, (5000, 4))
    squares, ones = (values**2).sum(axis=1), np.ones(5000)
    shares = cluster_shares(np.column_stack([ones, squares, 4 * ones, squares, ones]))
    assert_allclose(np.median(shares), signal / (1 + signal), atol=0.03)
    assert signal or not shares.any()


def test_few_centres_get_a_kernel_that_they_can_span():
    rows, targets = X[:1500], np.abs(X[:1500]).sum(axis=1)
    model = KernelRegressor("gaussian", scaling="standard", n_centers=20, random_state=0)
    assert rmse(model.fit(rows, targets).predict(Z), np.abs(Z).sum(axis=1)) < 0.07


@accuracy
def test_the_error_goes_on_falling_with_more_rows():
    for n, most in (20_000, 0.05), (120_000, 0.022):
        mean, std = MultiscaleRegressor(random_state=0).fit(*noisy(n)).predict(Z, True, noise=False)
        assert rmse(mean, wave(Z)) < most and cover(mean, std, wave(Z)) > 0.85


@accuracy
def test_a_gaussian_on_centres_is_tuned_for_all_the_rows():
    model = KernelRegressor("gaussian", n_centers=200, random_state=0).fit(*noisy(30_000))
    assert rmse(model.predict(Z), wave(Z)) < 0.04


@accuracy
@over_seeds
def test_a_calls_delta_is_that_of_black_and_scholes(seed):
    rng, asked = np.random.default_rng(seed), np.linspace(80, 120, 100)[:, None]
    spots = rng.uniform(50, 170, 80_000)
    payoffs = np.maximum(spots * np.exp(0.2 * rng.standard_normal(80_000) - 0.02) - 100, 0)
    model = MultiscaleRegressor(random_state=seed).fit(spots[:, None], payoffs)
    (delta, std), truth = (
        model.gradient(asked, return_std=True),
        norm.cdf(5 * np.log(asked / 100) + 0.1),
    )
    assert rmse(delta, truth) < 0.02 and cover(delta, std, truth) > 0.8
