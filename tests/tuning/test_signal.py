import numpy as np
from numpy.testing import assert_allclose

from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.data.rows import Rows
from raykern.kernels.scaling import fit_scalings
from raykern.tuning.candidates import Request, tuned_on
from raykern.tuning.options import Options
from raykern.tuning.patches import random_patches, stratified_anchors
from raykern.tuning.sample import Sample
from raykern.tuning.signal import anchor_density
from tests.support import over_seeds, small_and_large, wave


def bump(X):
    return 30 * np.maximum(0, 1 - ((X - 0.37) ** 2).sum(axis=1) / 0.05**2) ** 2


def density_of(X, targets, one_hot=False):
    (scaling,) = fit_scalings(X, ["standard"])
    return anchor_density(
        X, targets.reshape(len(X), -1), scaling, one_hot, np.random.default_rng(0)
    )


@over_seeds
@small_and_large("n, effort", (3000, "fast"), (10_000, "default"))
def test_a_separable_class_of_one_percent_is_found(n, effort, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(15_000, 10)), rng.random(15_000) < 0.01
    X[y, :2] = rng.normal(4, 0.5, (y.sum(), 2))
    model = MultiscaleClassifier(random_state=seed, effort=effort).fit(X[:n], y[:n])
    assert model.predict(X[n:])[y[n:]].mean() >= 0.95


@over_seeds
@small_and_large("n, effort", (12_000, "fast"), (20_000, "default"))
def test_a_narrow_bump_keeps_its_peak(n, effort, seed):
    X = np.random.default_rng(seed).random((n, 2))
    model = MultiscaleRegressor(random_state=seed, effort=effort).fit(X, bump(X))
    assert_allclose(model.predict([[0.37, 0.37]]), 30, rtol=0.02)


def test_weighted_anchors_estimate_a_mean_without_bias():
    rng = np.random.default_rng(0)
    X = rng.random((20_000, 2))
    density, values = density_of(X, bump(X)), bump(X) + X[:, 0]
    anchors = np.concatenate([stratified_anchors(density, 10, rng) for _ in range(400)])
    assert np.mean(bump(X[anchors]) > 0) > 0.2  # by chance it would be 0.008
    assert_allclose(np.mean(values[anchors] / density[anchors]), values.mean(), rtol=0.03)


def test_a_rare_class_among_noisy_ones_gets_anchors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 3))
    labels = np.where(X[:, 0] > 2.6, 2, rng.integers(2, size=8000))
    assert density_of(X, np.eye(3)[labels], one_hot=True)[labels == 2].mean() > 10


def test_a_spread_signal_and_lone_outliers_change_nothing():
    X, y = wave(5000, noise=0.1)
    y[::1000] = 1000
    assert density_of(X, wave(5000, noise=0.1)[1]) is None
    assert density_of(X, y) is None


def test_patches_that_saw_nothing_ask_for_no_large_ridge():
    X, rng = wave(2000)[0], np.random.default_rng(0)
    scalings = fit_scalings(X, ["standard"])
    sample = Sample.of(Rows(X, np.full((2000, 1), 0.1)), scalings[0], Options(), rng)
    patches = random_patches(sample, scalings, 0.5, rng)
    assert tuned_on(patches, Request(scalings[0], "matern32", "auto")).alpha <= 0.01
