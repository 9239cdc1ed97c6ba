"""Counts and rates, beside the penalised deviance's own minimum."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_poisson_deviance

import raykern
from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import cover, fixed, over_seeds, reference_gram, rmse, wave


def counts(n, seed=0, level=1.0):
    X, latent = wave(n, 2, seed=seed)
    means = level * np.exp(2 * latent)
    return X, 1.0 * np.random.default_rng(seed + 9).poisson(means), means


def exact(**options):
    return MultiscaleRegressor(Matern(), 0.3, None, coarse=None, loss="poisson", **options)


def test_one_cluster_has_the_least_penalised_deviance_after_every_update():
    X, _, means = counts(120)
    rng, root = np.random.default_rng(0), np.linalg.cholesky(reference_gram("matern32", X, X))
    exposure = rng.uniform(0.1, 30, len(X))
    rates = rng.poisson(means * exposure) / exposure

    def objective(whitened):
        fitted = np.exp(latent := root @ whitened)
        loss = exposure @ (fitted - rates * latent) + 0.15 * whitened @ whitened
        return loss, root.T @ (exposure * (fitted - rates)) + 0.3 * whitened

    best = np.exp(root @ minimize(objective, np.zeros(len(X)), jac=True, tol=1e-9).x)
    grown = exact().fit(X[:70], rates[:70], exposure[:70])
    for model in (
        exact().fit(X, rates, exposure),
        exact().fit(X, rates[::-1], exposure).refit(rates),
        grown.partial_fit(X[70:], rates[70:], exposure[70:]),
    ):
        assert_allclose(model.predict(X), best, rtol=1e-4)


def test_a_weight_counts_as_repeats():
    X, y, _ = counts(60)
    times = np.arange(60) % 3 + 1
    repeated = exact().fit(X.repeat(times, 0), y.repeat(times))
    assert_allclose(exact().fit(X, y, times).predict(X), repeated.predict(X), rtol=1e-6)


@over_seeds
def test_it_is_tuned_calibrated_differentiated_and_saved(seed, tmp_path):
    (X, y, _), (Z, fresh, means) = counts(1200, seed), counts(2000, seed + 20)
    options = {"n_clusters": 2, "loss": "poisson", "trees": False, "random_state": seed}
    MultiscaleRegressor(**options).fit(X, y).save(tmp_path)
    model, peer = raykern.load(tmp_path), HistGradientBoostingRegressor(loss="poisson").fit(X, y)
    ours, std = model.predict(Z, return_std=True)
    assert mean_poisson_deviance(means, ours) < 0.3 * mean_poisson_deviance(means, peer.predict(Z))
    for side in means < np.median(means), means > np.median(means):
        assert_allclose(cover(ours[side], std[side], fresh[side]), 0.95, atol=0.035)
    assert rmse(model.predict_cdf(Z, 0), np.exp(-means)) < 0.08
    slopes = (model.predict(Z[:9] + [1e-6, 0]) - model.predict(Z[:9] - [1e-6, 0])) / 2e-6
    assert_allclose(model.gradient(Z[:9])[:, 0], slopes, rtol=1e-3, atol=1e-4)
    assert model.sample_y(Z[:50], 5, 0).min() > 0
    assert rmse(np.log(model.refit(3 * y).predict(Z)), np.log(3 * means)) < 0.2


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_of_a_rate_changes_nothing(unit):
    X, y, _ = counts(300)
    model = MultiscaleRegressor(
        "matern32", n_clusters=2, loss="poisson", trees=False, effort="fast"
    )
    expected = model.set_params(random_state=0).fit(X, y).predict(X, True)
    assert_allclose(np.divide(model.fit(X, unit * y).predict(X, True), unit), expected, rtol=0.02)


def test_trees_take_the_same_loss(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((2500, 3))
    means = 0.5 + 20 * (X[:, 0] > 0.4) * (X[:, 1] > 0.5)
    y = rng.poisson(means)
    options = {"kernel": "matern32", "scaling": "standard", "loss": "poisson", "random_state": 0}
    MultiscaleRegressor(**options).fit(X[:900], y[:900]).save(tmp_path)
    model = raykern.load(tmp_path)
    ours, std = model.predict(X[900:], return_std=True)
    assert set(model.members_) - {"kernel"} and ours.min() > 0
    assert_allclose(ours, model.predict(X[900:]))
    assert mean_poisson_deviance(means[900:], ours) < 0.3 and cover(ours, std, y[900:]) > 0.9


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_it_is_fitted_from_parquet(backend, tmp_path, request):
    if backend == "ray":
        request.getfixturevalue("ray")
    X, y, _ = counts(800)
    (frame := pd.DataFrame(X, columns=["a", "b"]).assign(y=y)).to_parquet(tmp_path / "d.parquet")
    options = {"n_clusters": 4, "loss": "poisson"}
    expected = fixed(**options, backend="local").fit(frame, "y")
    with fixed(**options, backend=backend).fit(tmp_path / "d.parquet", "y") as model:
        assert_allclose(model.predict(frame), expected.predict(frame), rtol=1e-6)
        assert_allclose(
            model.refit(2 * y).predict(frame), expected.refit(2 * y).predict(frame), 1e-6
        )


def test_impossible_targets_are_refused_and_lose_nothing():
    X, y, _ = counts(60)
    before = (model := exact().fit(X, y)).predict(X)
    for call in model.fit, model.partial_fit, lambda _, y: model.refit(y):
        with pytest.raises(ValueError, match="counts and rates, but a target is -1"):
            call(X, y - 1)
    with pytest.raises(ValueError, match="all of them are zero"):
        model.fit(X, 0 * y)
    with pytest.raises(ValueError, match="none can take loss='poisson'"):
        raykern.Chain([("a", exact(), None)]).fit(X, y)
    assert_allclose(model.predict(X), before)


def test_no_quantile_is_negative_on_few_rows():
    X, y, _ = counts(5)
    assert exact().fit(X, y + 1).predict_quantiles(X + 1, 1e-6).min() == 0


def test_a_ridge_that_the_deviance_raised_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.tuning.working_weights._Judge.ridge", lambda *_: np.float64(0.1))
    X, y, _ = counts(60)
    model = MultiscaleRegressor(loss="poisson", effort="fast").fit(X, y)
    model.save(tmp_path)
    assert_allclose(raykern.load(tmp_path).predict(X), model.predict(X))
