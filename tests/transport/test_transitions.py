import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from jobs.benchmarks.bachelier import basket, score
from raykern import transition_matrix
from raykern.kernels import Gaussian
from tests.support import clouds, peak_memory, reference_gram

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
