import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest
from sklearn.gaussian_process.kernels import RationalQuadratic

import raykern
from raykern import MultiscaleRegressor
from raykern.kernels import Gaussian, Matern
from raykern.kernels.spectra import draw_spectrum
from raykern.linalg.hashing import normals_at
from tests.support import accuracy, reference_gram, rmse, wave

SUM, L1 = Gaussian(2.0) + 0.3 * Matern(0.5, 0.2), Matern(0.5, 2.0, "manhattan")


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(
    "kernel",
    [Gaussian(0.7), Matern(0.5), Matern(1.5, 0.5), Matern(2.5), L1, SUM, SUM * (Gaussian() + L1)],
    ids=repr,
)
def test_a_spectrum_gives_back_its_kernel(kernel, d):
    lags = np.random.default_rng(1).normal(size=(20, d)) * np.linspace(0, 1, 20)[:, None]
    spectra = [draw_spectrum(kernel, d, 1e-8, np.random.default_rng(seed)) for seed in range(8)]
    found = np.mean([np.cos(lags @ s.frequencies.T) @ s.weights for s in spectra], axis=0)
    expected = kernel(lags, np.zeros((1, d)))[:, 0]
    assert_allclose(found, expected, atol=0.02 * expected[0])


def test_hashed_normals_are_normal_and_independent():
    values = normals_at([0, 1], np.arange(400), np.arange(400))
    assert kstest(values.ravel(), "norm").pvalue > 0.01
    for matrix in values, values.T:
        assert np.abs(np.corrcoef(matrix) - np.eye(400)).max() < 0.27  # 5.4 standard errors


@pytest.mark.parametrize(
    ("family", "kernel", "alpha", "n_clusters"),
    [
        pytest.param("matern32", Matern(1.5, 0.5), 1e-2, 1, marks=accuracy),
        ("matern32", Matern(1.5, 0.5), 1e-2, 4),
        ("gaussian", Gaussian(0.5), 1e-6, 1),  # where the posterior has 1e-8 of the variance
    ],
)
def test_draws_follow_the_exact_posterior(family, kernel, alpha, n_clusters):
    rng = np.random.default_rng(0)
    X, Z = rng.uniform(-1, 1, (2000, 2)), rng.uniform(-0.9, 0.9, (40, 2))
    X[-200:] = X[:200]
    Z = np.vstack([Z, Z + 0.04])
    G = reference_gram(family, X, X, 0.5) + alpha * np.eye(len(X))
    y, across = np.linalg.cholesky(G) @ rng.standard_normal(2000), reference_gram(family, X, Z, 0.5)
    weights = np.linalg.solve(G, across)
    covariance = reference_gram(family, Z, Z, 0.5) - weights.T @ across
    std = np.sqrt(covariance.diagonal())
    model = MultiscaleRegressor(kernel, alpha, None, n_clusters, coarse=None, random_state=0)
    draws = model.fit(X, y).sample_y(Z, 1000, random_state=0)
    assert rmse((draws.mean(axis=1) - weights.T @ y) / std, 0) < 0.06
    assert rmse(draws.std(axis=1) / std, 1) < 0.06
    assert (
        rmse(np.corrcoef(draws).diagonal(40), covariance.diagonal(40) / std[:40] / std[40:]) < 0.05
    )


def test_a_seed_is_one_continuous_function_in_any_batch_and_after_a_save(tmp_path):
    X, y = wave(400, 2, noise=0.1)
    model = MultiscaleRegressor(Matern(2.5), 0.01, n_clusters=5, random_state=0).fit(X, y)
    line = np.linspace([-1.5, -1], [1.5, 1], 3001)
    draws = model.sample_y(line, 4, random_state=7)
    deviations = draws - model.predict(line)[:, None]
    assert np.abs(np.diff(deviations[700:2300], axis=0)).max() < 0.1 * deviations[700:2300].std()
    model.save(tmp_path)
    again = raykern.load(tmp_path, n_workers=1).sample_y(line[::-500], 600, random_state=7)
    assert_allclose(again[:, :4], draws[::-500], atol=1e-7)
    assert len(np.unique(again[3])) == 600
    assert np.abs(model.sample_y(line[:5], 4, random_state=8) - draws[:5]).min() > 1e-6


def test_without_noise_draws_pass_through_the_rows_and_are_as_wide_as_std():
    X, y = wave(150, 2)
    Y, Z = np.column_stack([y, 100 * y**2]), 1.5 * wave(30, 2, seed=1)[0]
    model = MultiscaleRegressor(Matern(), 0, n_clusters=1, random_state=0).fit(X, Y)
    assert np.abs(model.sample_y(X, 3, 0) - Y[..., None]).max() < 1e-5
    draws = model.sample_y(Z, 1000, 0)
    assert rmse(draws.std(axis=2) / model.predict(Z, return_std=True)[1], 1) < 0.06
    assert abs(np.corrcoef(draws[0])[0, 1]) < 0.12


def test_what_cannot_be_drawn_says_why(command):
    X, y = wave(40)
    with pytest.raises(ValueError, match="spectrum.*RationalQuadratic"):
        MultiscaleRegressor(RationalQuadratic(), 0.1).fit(X, y).sample_y(X)
    model = MultiscaleRegressor(Matern(), 0.1).fit(X, y)
    with pytest.raises(ValueError, match="n_samples must be a whole number of at least 1"):
        model.sample_y(X, 0)
    with pytest.raises(ValueError, match="fewer rows at a time"):
        model.sample_y(X, 10**12)
    raykern.MultiscaleClassifier(Matern(), 0.1).fit(X, y > 0).save("model")
    np.save("new.npy", X)
    code, _, err = command("predict", "model", "new.npy", "--n-samples", 1)
    assert (code, "has no joint draws" in err) == (2, True)
