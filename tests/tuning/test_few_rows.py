"""A few dozen runs of a simulator, which the marginal likelihood fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal, norm, qmc

from jobs.benchmarks.simulators import SIMULATORS
from raykern import MultiscaleRegressor
from raykern.tuning.likeliest import Observed, _Posterior
from tests.support import accuracy, cover, over_seeds, reference_gram, rmse

pytestmark = pytest.mark.filterwarnings("error")


def design(name, n, seed=0):
    function, low, high = SIMULATORS[name]
    X = qmc.scale(qmc.LatinHypercube(len(low), seed=seed).random(n), low, high)
    Z = np.random.default_rng(9).uniform(low, high, (1000, len(low)))
    return X, function(X), Z, function(Z)


@pytest.mark.parametrize("family", ["gaussian", "matern32", "matern52"])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_deviance_and_its_gradient_are_those_of_the_normal_density(family, is_mixed):
    rng = np.random.default_rng(0)
    points, y, counts = rng.uniform(-1, 1, (9, 2)), rng.normal(size=9), rng.uniform(1, 3, 9)
    mixing = rng.normal(size=(9, 9)) if is_mixed else np.eye(9)
    scatter = rng.normal(size=4)
    data = Observed(points, y[:, None], counts, scatter @ scatter, 4, mixing if is_mixed else None)

    def reference(parameters):
        ridge, gains, curvatures = np.exp(parameters[0]), np.exp(parameters[1:3]), parameters[3:]
        z = np.log1p(curvatures * points) / curvatures * gains
        G = np.diag(ridge / np.append(counts, np.ones(4)))
        G[:9, :9] += mixing @ reference_gram(family, z, z) @ mixing.T
        both = np.append(y, scatter)
        return -2 * multivariate_normal.logpdf(both, cov=both @ np.linalg.solve(G, both) / 13 * G)

    parameters = np.array([-2, 0.3, -0.4, 0.2, -0.3])
    value, gradient = _Posterior(data, family, np.zeros((4, 4))).deviance(parameters)
    assert_allclose(9 * value + 13 * (1 + np.log(2 * np.pi)), reference(parameters))
    assert_allclose(9 * gradient, approx_fprime(parameters, reference, 1e-7), atol=1e-4)


@over_seeds
def test_runs_without_noise_are_interpolated(seed):
    X, y, Z, truth = design("branin", 40, seed)
    model = MultiscaleRegressor(random_state=seed).fit(X, y)
    assert_allclose(model.predict(X), y, atol=0.01)
    mean, std = model.predict(Z, return_std=True)
    assert rmse(mean, truth) < 0.01 * truth.std() and cover(mean, std, truth) > 0.75


@over_seeds
def test_noise_is_not_taken_for_signal(seed):
    X, y, Z, truth = design("otl", 60, seed)
    noisy = y + np.random.default_rng(seed).normal(0, 0.2, 60)
    model = MultiscaleRegressor(random_state=seed).fit(X, noisy)
    assert rmse(model.predict(Z), truth) < 0.2
    assert np.median(model.predict(Z, return_std=True)[1]) == pytest.approx(0.25, abs=0.1)


@over_seeds
def test_without_a_ridge_it_is_exact_and_still_smooth_between_the_runs(seed):
    X, y, Z, truth = design("branin", 120, seed)
    model = MultiscaleRegressor(alpha=0, random_state=seed).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-7 * y.std())
    assert rmse(model.predict(Z), truth) < 2e-3 * truth.std()


def test_a_power_law_is_straightened_and_keeps_its_derivatives():
    X, Z = np.split(np.random.default_rng(0).uniform(1, 6, (240, 3)), [40])
    powers = np.array([-1, 0.5, 0.2])
    model, truth = (
        MultiscaleRegressor(random_state=0).fit(X, (X**powers).prod(1)),
        (Z**powers).prod(1),
    )
    assert rmse(model.predict(Z), truth) < 0.01 * truth.std()
    assert rmse(model.gradient(Z), truth[:, None] * powers / Z) < 0.01


@accuracy
@pytest.mark.parametrize("name", ["borehole", "wing"])
def test_there_is_no_size_at_which_the_error_jumps(name):
    errors = []
    for n in 150, 160, 400, 410, 1500:
        X, y, Z, truth = design(name, n)
        errors.append(rmse(MultiscaleRegressor(random_state=0).fit(X, y).predict(Z), truth))
    assert np.all(np.divide(errors[1:], errors[:-1]) < 2) and errors[-1] < errors[0] / 2


@accuracy
@pytest.mark.parametrize("seed", range(2))
def test_expected_improvement_does_not_stall(seed):
    (function, low, high), (X, y, _, _) = SIMULATORS["branin"], design("branin", 10, seed)
    candidates = np.random.default_rng(seed).uniform(low, high, (5000, 2))
    for _ in range(30):
        mean, std = MultiscaleRegressor(random_state=0).fit(X, y).predict(candidates, True)
        z = (y.min() - mean) / std
        X = np.vstack([X, candidates[np.argmax(std * (z * norm.cdf(z) + norm.pdf(z)))]])
        y = function(X)
    assert y.min() < function(candidates).min() + 0.01


@over_seeds
@pytest.mark.parametrize("trend", [0, 1.5])
def test_many_cycles_are_not_taken_for_noise(trend, seed):
    t, rng = np.arange(300)[:, None] / 12, np.random.default_rng(0)
    y = (trend * t + 3 * np.sin(2 * np.pi * t))[:, 0] + rng.normal(0, 0.3, 300)
    model = MultiscaleRegressor(trees=False, random_state=seed).fit(t, y)
    between = t[:-1] + 1 / 24
    truth = (trend * between + 3 * np.sin(2 * np.pi * between))[:, 0]
    assert rmse(model.predict(between), truth) < 0.3
