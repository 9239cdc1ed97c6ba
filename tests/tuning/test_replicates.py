"""Rows that come many times, each with noise of deviation one."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.metrics import roc_auc_score

from raykern import KernelClassifier, KernelRegressor, MultiscaleClassifier, MultiscaleRegressor
from raykern.calibration.scores import classification_scores
from raykern.kernels import Matern
from raykern.tuning.replicates import _ReplicatedPatches
from tests.support import accuracy, cover, over_seeds, reference_gram, rmse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DESIGNS = {
    "a flag": (np.array([[0.0], [1.0]]), 2000),
    "four doses": (np.array([[0.0], [0.2], [0.4], [1.0]]), 2000),
    "five flags": (np.array(list(itertools.product([0.0, 1.0], repeat=5))), 30_000),
    "thirty points": (np.random.default_rng(0).random((30, 2)), 30_000),
}


def response(X):
    return 3 * np.sin(2 * X[:, 0]) + 2 * X[:, -1] ** 2


def replicated(points, n, rng):
    X = points[rng.permutation(n) % len(points)]
    return X, response(X) + rng.normal(size=n)


@over_seeds
@pytest.mark.parametrize("design", DESIGNS)
def test_std_is_the_noise_and_the_report_is_true(design, seed):
    (points, n), rng = DESIGNS[design], np.random.default_rng(seed)
    (X, y), (Z, new) = replicated(points, n, rng), replicated(points, 5000, rng)
    model = MultiscaleRegressor(random_state=seed).fit(X, y)
    mean, std = model.predict(Z, return_std=True)
    assert_allclose(std, 1, atol=0.1)
    assert rmse(mean, response(Z)) < 3 * np.sqrt(len(points) / n)
    assert_allclose(model.validation_["coverage"], cover(mean, std, new), atol=0.02)
    assert_allclose(model.validation_["r2"], 1 - 1 / y.var(), atol=0.05)
    if design == "thirty points":
        between = rng.uniform(0.2, 0.8, (200, 2))
        assert_allclose(model.predict(between, return_std=True)[1], 1, atol=0.1)


@pytest.mark.parametrize(
    "model",
    [
        KernelRegressor(random_state=0),
        MultiscaleRegressor("gaussian", random_state=0),
        MultiscaleRegressor(Matern(), 0.1, None, random_state=0),
        MultiscaleRegressor(n_clusters=2, random_state=0),
        MultiscaleRegressor(loss="huber", random_state=0),
        MultiscaleRegressor(effort="fast", random_state=0),
    ],
    ids=repr,
)
def test_so_it_is_with_other_options_and_after_refit(model):
    (points, n), rng = DESIGNS["four doses"], np.random.default_rng(0)
    X, y = replicated(points, n, rng)
    assert_allclose(model.fit(X, y).predict(points, True), [response(points), [1] * 4], atol=0.15)
    assert_allclose(model.refit(3 * y).predict(points, True)[1], 3, rtol=0.1)


@over_seeds
@pytest.mark.parametrize(
    ("n_levels", "n"), [(5, 20_000), (24, 480), pytest.param(24, 300_000, marks=accuracy)]
)
def test_one_category_is_learnt_and_scored(n_levels, n, seed):
    rng = np.random.default_rng(seed)
    effects, codes = rng.normal(size=n_levels), np.arange(n) % n_levels
    truth = (1.5**0.5 * (effects - effects.mean()) / effects.std())[codes]
    frame, y = (
        pd.DataFrame({"shop": np.char.add("s", codes.astype(str))}),
        truth + rng.normal(size=n),
    )
    model = MultiscaleRegressor(random_state=seed).fit(frame, y)
    assert rmse(model.predict(frame), truth) < 2 * np.sqrt(n_levels / n)
    assert_allclose(model.validation_["r2"], 0.6, atol=0.03 + 2 / n**0.5)


@over_seeds
def test_a_points_own_effect_is_kept_there_and_admitted_elsewhere(seed):
    rng = np.random.default_rng(seed)
    points, Z, effects = rng.random((150, 3)), rng.random((2000, 3)), rng.normal(0, 2, 150)
    X, y = replicated(points, 3000, rng)
    own = dict(zip(points[:, 0], effects))
    model = MultiscaleRegressor(random_state=seed).fit(X, y + [own[x] for x in X[:, 0]])
    assert rmse(model.predict(points), response(points) + effects) < 0.3
    mean, std = model.predict(Z, return_std=True)
    assert rmse(mean, response(Z)) < 1
    assert cover(mean, std, response(Z) + rng.normal(0, 5**0.5, len(Z))) > 0.9


@over_seeds
@pytest.mark.parametrize("kind", [MultiscaleClassifier, KernelClassifier])
def test_a_classifier_of_five_rows_gives_their_frequencies_and_its_true_auc(kind, seed):
    rng, chances = np.random.default_rng(seed), np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    points = rng.random((5, 3))
    at = rng.integers(5, size=50_000 if kind is MultiscaleClassifier else 5000)
    y = rng.random(len(at)) < chances[at]
    model = kind(random_state=seed).fit(points[at], y)
    assert_allclose(
        model.predict_proba(points)[:, 1], np.bincount(at, y) / np.bincount(at), atol=0.03
    )
    assert_allclose(model.validation_["auc"], roc_auc_score(y, chances[at]), atol=0.02)


def test_repeats_tie_in_the_auc_whatever_leaving_each_out_does_to_its_score():
    rng = np.random.default_rng(0)
    slots = rng.integers(4, size=400)
    y = rng.random(400) < slots / 4 + 0.1
    weights, scores = rng.uniform(1, 2, 400), slots - 0.01 * y
    found = classification_scores(np.eye(2)[1 * y], np.outer(scores, [-1, 1]), weights, slots)
    assert_allclose(found["auc"], roc_auc_score(y, slots, sample_weight=weights))


def test_the_deviance_is_that_of_a_normal_density_of_every_row():
    rng = np.random.default_rng(0)
    points, slots, y = rng.random((6, 2)), np.arange(20) % 6, rng.normal(size=20)
    counts = np.bincount(slots)
    means = np.bincount(slots, y) / counts
    scatter = np.array([np.sum((y - means[slots]) ** 2)])
    likelihood = _ReplicatedPatches([points], [means[:, None]], [counts], scatter, 14, 1.0)

    def naive(alpha):
        G = reference_gram("matern32", points[slots], points[slots]) + alpha * np.eye(20)
        return -2 * multivariate_normal(cov=G * (y @ np.linalg.solve(G, y)) / 20).logpdf(y)

    low, high = (likelihood.deviance(likelihood.grams(Matern()), alpha) for alpha in (0.01, 2.0))
    assert_allclose(low - high, naive(0.01) - naive(2.0))
