"""The uncertainty of the function itself, and of its slopes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from raykern import KernelRegressor, MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import shops, wave

(X, y), Z = wave(35, 2, noise=0.1), wave(6, 2, seed=1)[0] * 0.5
GIVEN = Matern(2.5, [0.5, 0.9]), 0.02, None


@pytest.mark.parametrize("kind", [MultiscaleRegressor, KernelRegressor])
def test_both_are_scikit_learns(kind):
    model = kind(*GIVEN).fit(X, y)
    peer = GaussianProcessRegressor(kernels.Matern([0.5, 0.9], "fixed", 2.5), alpha=0.02).fit(X, y)
    latent = peer.predict(Z, return_std=True)[1]
    amplitude = model.predict(Z, return_std=True)[1] / np.sqrt(latent**2 + 0.02)
    assert_allclose(model.predict(Z, return_std=True, noise=False)[1], amplitude * latent)
    slopes, stds = model.gradient(Z, return_std=True)
    assert_allclose(slopes, model.gradient(Z))
    for j, step in enumerate(1e-4 * np.eye(2)):
        covariance = peer.predict(np.vstack([Z + step, Z - step]), return_cov=True)[1]
        difference = np.hstack([np.eye(6), -np.eye(6)]) / 2e-4
        expected = np.sqrt(np.diag(difference @ covariance @ difference.T))
        assert_allclose(stds[:, j], amplitude * expected, rtol=2e-3)


def test_they_follow_the_units_of_columns_and_targets_on_centres_too():
    rows, targets = wave(200, 2, noise=0.1)
    options = {"kernel": Matern(2.5), "alpha": 0.01, "scaling": "standard", "random_state": 0}
    for model in (
        MultiscaleRegressor(**options, n_clusters=2),
        KernelRegressor(**options, n_centers=30),
    ):
        plain = model.fit(rows, targets).gradient(Z, return_std=True)[1]
        model.fit(rows * [8, 1], np.column_stack([targets, 4 * targets]))
        stds = model.gradient(Z * [8, 1], return_std=True)[1]
        assert_allclose(stds, plain[:, None] / [8, 1] * [[1], [4]], rtol=1e-3)


def test_a_category_has_no_slope_and_the_command_leaves_out_the_noise(command):
    frame, price = shops(120)
    frame = frame[["area", "town"]].dropna()
    model = MultiscaleRegressor(effort="fast", random_state=0).fit(frame, price[frame.index])
    stds = model.gradient(frame[:3], return_std=True)[1]
    assert np.all(stds[:, 0] > 0) and np.isnan(stds[:, 1]).all()
    model.save("m")
    frame.to_csv("d.csv", index=False)
    written = pd.read_csv(io.StringIO(command("predict", "m", "d.csv", "--std", "--no-noise")[1]))
    assert_allclose(written["std"], model.predict(frame, True, noise=False)[1], rtol=1e-5)
    assert np.all(written["std"] < model.predict(frame, True)[1])
