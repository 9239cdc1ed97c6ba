"""A likelihood is one class. This one is known to nothing but the table of losses."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import raykern
from raykern import MultiscaleRegressor
from raykern.gp.likelihoods import LIKELIHOODS, Likelihood, Working
from raykern.kernels import Matern
from tests.support import cover, fixed, reference_gram, rmse, wave


class Gamma(Likelihood):
    """Noise in proportion to the mean, with a log link, by Fisher's scoring."""

    name, is_gaussian, has_link = "gamma", False, True
    link, mean, slope = map(staticmethod, (np.log, np.exp, np.exp))

    def working(self, targets, smoother):
        working = np.log(targets)
        for _ in range(20):
            latent = smoother.fitted(working)[smoother.slots]
            working = latent + targets / np.exp(latent) - 1
        return Working(working, np.zeros(len(targets), bool), smoother.means(targets))


@pytest.fixture(autouse=True)
def gamma(monkeypatch):
    monkeypatch.setitem(LIKELIHOODS, "gamma", Gamma())


def claims(n, seed=0):
    X, latent = wave(n, 2, seed=seed)
    means = np.exp(2 * latent)
    return X, means * np.random.default_rng(seed + 9).gamma(8, 1 / 8, n), means


def test_one_cluster_has_the_least_penalised_deviance():
    X, y, _ = claims(120)
    root = np.linalg.cholesky(reference_gram("matern32", X, X))

    def objective(whitened):
        ratios = y / np.exp(latent := root @ whitened)
        loss = (ratios + latent).sum() + 0.05 * whitened @ whitened
        return loss, root.T @ (1 - ratios) + 0.1 * whitened

    best = minimize(objective, np.zeros(len(X)), jac=True, tol=1e-9).x
    model = MultiscaleRegressor(Matern(), 0.1, None, coarse=None, loss="gamma").fit(X, y)
    assert_allclose(model.predict(X), np.exp(root @ best), rtol=1e-5)


def test_it_is_tuned_calibrated_differentiated_and_saved(tmp_path):
    (X, y, _), (Z, fresh, means) = claims(1200), claims(2000, 1)
    MultiscaleRegressor(n_clusters=2, loss="gamma", random_state=0).fit(X, y).save(tmp_path)
    model = raykern.load(tmp_path)
    found, std = model.predict(Z, return_std=True)
    assert rmse(np.log(found), np.log(means)) < 0.1
    for side in means < np.median(means), means > np.median(means):
        assert_allclose(cover(found[side], std[side], fresh[side]), 0.95, atol=0.03)
    slopes = (model.predict(Z[:9] + [1e-6, 0]) - model.predict(Z[:9] - [1e-6, 0])) / 2e-6
    assert_allclose(model.gradient(Z[:9])[:, 0], slopes, rtol=1e-3, atol=1e-4)
    assert rmse(np.log(model.refit(3 * y).predict(Z)), np.log(3 * means)) < 0.1


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_it_is_fitted_from_parquet(backend, tmp_path, request):
    if backend == "ray":
        request.getfixturevalue("ray").cloudpickle.register_pickle_by_value(sys.modules[__name__])
    X, y, means = claims(1200)
    (frame := pd.DataFrame(X, columns=["a", "b"]).assign(y=y)).to_parquet(tmp_path / "d.parquet")
    options = {"kernel": "matern52", "scaling": "standard", "n_clusters": 4, "loss": "gamma"}
    expected = fixed(**options, alpha="auto", backend="local").fit(frame, "y").predict(frame)
    with fixed(**options, alpha="auto", backend=backend).fit(tmp_path / "d.parquet", "y") as model:
        assert_allclose(model.predict(frame), expected, rtol=1e-6)
    assert rmse(np.log(expected), np.log(means)) < 0.12
