import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from jobs.benchmarks.bachelier import basket, score
from raykern import transition_matrix
from raykern.kernels import Gaussian
from raykern.parallel.backend import Backend
from raykern.transport.martingale_check import contradiction
from raykern.transport.regression import smoother_for
from tests.support import clouds, peak_memory, reference_gram, wave

METHODS = ["martingale", "pi", "nadaraya_watson"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "d"), [(1, 2), (300, 1), (257, 5), (40, 60)])
def test_doubly_stochastic_with_a_true_transpose(method, n, d):
    P = transition_matrix(*basket(n, d)[:2], method)
    dense = P @ np.eye(n)
    assert P.converged
    assert_allclose([dense.sum(axis=0), dense.sum(axis=1)], 1, atol=1e-6)
    assert_allclose(P.T @ np.eye(n), dense.T, atol=1e-12)
    assert method == "pi" or dense.min() >= 0


def test_martingale_prices_a_call_from_unpaired_rows_in_any_units():
    X, Y, payoff, price = basket(1500, 2)
    shuffle, units = np.random.default_rng(0).permutation(1500), np.array([1e-4, 1e5])
    with peak_memory() as peak:
        P = transition_matrix(X * units, Y[shuffle] * units + 7)
    assert peak.megabytes < 8 * 1500**2 / 1e6
    assert score(P @ payoff[shuffle], price) < 0.001
    assert np.abs(P @ Y[shuffle] - X).mean() < 0.03 * np.abs(X).mean()


def test_pi_is_the_dense_iteration():
    X, Y = basket(60, 3)[:2]
    dense = np.eye(60)[linear_sum_assignment(cdist(X, Y, "sqeuclidean"))[1]]
    for _ in range(4):
        R = X - dense @ Y
        dense += np.vdot(R, R @ Y.T @ Y) / np.sum((R @ Y.T @ Y) ** 2) * R @ Y.T
    with pytest.warns(ConvergenceWarning):
        assert_allclose(transition_matrix(X, Y, "pi", max_iter=4) @ np.eye(60), dense, atol=1e-10)
    assert_allclose(transition_matrix(X, Y, "pi") @ Y, X, atol=1e-6)


def test_nadaraya_watson_is_the_fitted_product_of_gram_matrices():
    X, Y = clouds(50, 2)
    dense = reference_gram("gaussian", X, X) * reference_gram("gaussian", Y, Y)
    for _ in range(400):
        dense = (dense / dense.sum(axis=0)).T
    assert_allclose(
        transition_matrix(X, Y, "nadaraya_watson", kernel=Gaussian()) @ np.eye(50), dense, atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:The rows are no martingale")
def test_clouds_far_apart_under_a_narrow_kernel_stay_finite():
    X, Y = clouds(100, 2)
    P = transition_matrix(X, Y + 100, "nadaraya_watson", kernel=Gaussian(0.01))
    assert_allclose(P @ np.ones(100), 1, atol=1e-6)
    assert np.isfinite(transition_matrix(10 * X, Y + 100, tolerance=1e-3) @ np.ones(100)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_cap_that_is_reached_is_marked(method):
    with pytest.warns(ConvergenceWarning):
        P = transition_matrix(*basket(100, 3)[:2], method, max_iter=1)
    assert not P.converged
    assert np.isfinite(P @ np.ones(100)).all()


def reverting(n, d=1, noise=0.87, seed=0):
    X, Z = np.random.default_rng(seed).normal(size=(2, n, d))
    return X, 0.5 * X + noise * Z


@pytest.mark.parametrize("method", METHODS)
def test_rows_that_are_no_martingale_are_said_to_be_none(method):
    with pytest.warns(UserWarning, match="X predicts.*method='regression'"):
        transition_matrix(*reverting(400), method, tolerance=1e-3)


def test_a_narrower_future_is_no_martingale_in_any_order():
    X, Y = reverting(600, noise=0.3)
    with pytest.warns(UserWarning, match="varies less in Y"):
        transition_matrix(X, Y[::-1], "pi")


@pytest.mark.parametrize("seed", range(20))
def test_a_martingale_with_wild_steps_is_not_suspected(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(3000, 3))
    Y = X * rng.lognormal(-0.125, 0.5, X.shape)
    for later in Y, rng.permutation(Y):
        assert contradiction(X - X.mean(axis=0), later - later.mean(axis=0)) is None


def test_regression_follows_a_process_that_reverts():
    X, Y = reverting(4000)
    P, Z = transition_matrix(X, Y + 3, "regression"), np.linspace(-1.5, 1.5, 7)[:, None]
    assert np.abs(P.at(Z) @ (Y + 3) - (0.5 * Z + 3)).max() < 0.07
    assert np.abs(P.at(Z) @ Y**2 - (Z**2 / 4 + 0.87**2)).max() < 0.12


def test_regression_prices_a_quiet_call_by_its_own_volatility():
    rng = np.random.default_rng(1)
    price, volatility = rng.normal(1, 0.3, 6000), rng.choice([0.1, 0.5], 6000)
    later = price + volatility * rng.normal(size=6000)
    P = transition_matrix(np.c_[price, volatility], np.c_[later, volatility], "regression")
    calls = P.at([[1, 0.1], [1, 0.5]]) @ np.maximum(later - 1, 0)
    assert_allclose(calls, np.array([0.1, 0.5]) / np.sqrt(2 * np.pi), rtol=0.2)


@pytest.mark.parametrize(("n", "noise"), [(1, 1), (60, 0.5), (3500, 0.003), (3500, 1)])
def test_regression_is_linear_with_a_true_transpose_and_rows_that_sum_to_one(n, noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2)).round(2)
    P = transition_matrix(X, np.sin(3 * X[:, :1]) + noise * rng.normal(size=(n, 1)), "regression")
    for A in P, P.at(rng.normal(size=(9, 2))):
        f, g = rng.normal(size=A.shape[0]), rng.normal(size=(n, 2))
        assert_allclose(f @ (A @ g), (A.T @ f) @ g, atol=1e-6 * n)
        assert_allclose(A @ (g @ [2, 1] + 5), A @ g @ [2, 1] + 5, atol=1e-6)
    assert_allclose(P.at(X[:5]) @ g, (P @ g)[:5], atol=1e-7)


def test_the_smoother_is_the_fit():
    X, y = wave(4000, noise=0.001)
    smoother = smoother_for(X, y[:, None], Backend("local"), "auto", "auto")
    assert len(smoother._members) > 1
    assert_allclose(
        smoother.at(X[:99] / 2)[0](y[:, None]), smoother._hosted.predict(X[:99] / 2), atol=1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_extends_to_new_states(method):
    X, Y, payoff, price = basket(700, 2)
    P = transition_matrix(X[:600] + 9, Y[:600] + 9, method)
    assert_allclose(P.at(X[:20] + 9) @ payoff[:600], (P @ payoff[:600])[:20], atol=1e-7)
    at_new = P.at(X[600:] + 9)
    assert score(at_new @ payoff[:600], price[600:]) < 2 * score(P @ payoff[:600], price[:600])
    assert_allclose((at_new.T @ price[600:]) @ payoff[:600], price[600:] @ (at_new @ payoff[:600]))
    with pytest.raises(ValueError, match="X_new has 1 columns"):
        P.at(X[:, :1])


@pytest.mark.filterwarnings("error")
def test_a_constant_column_changes_nothing_and_new_states_go_by_name():
    X, Y, payoff, _ = basket(300, 2)
    states = pd.DataFrame(X, columns=["a", "b"]).assign(time=0.1)
    P = transition_matrix(states, np.c_[Y, np.full(300, 0.3)])
    assert score(P @ payoff, transition_matrix(X, Y) @ payoff) < 1e-3
    assert_allclose(P.at(states[["time", "b", "a"]][:3]) @ payoff, (P @ payoff)[:3], atol=1e-7)
