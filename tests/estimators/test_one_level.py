import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge

import raykern
from raykern import KernelClassifier, KernelOperators, KernelRegressor, select_centers
from raykern.kernels import Gaussian, Matern
from raykern.kernels.families import FAMILIES, named_kernel
from tests.support import cover, fixed, over_seeds, reference_gram, wave

X, y = wave(90, noise=0.1)
Z = wave(11, seed=1)[0]


def gram(A, B):
    return reference_gram("matern32", A, B)


def test_on_all_rows_it_is_kernel_ridge():
    found = KernelRegressor(Gaussian(), 0.1, None).fit(X, y).predict(Z)
    assert_allclose(found, KernelRidge(0.1, kernel="rbf", gamma=0.5).fit(X, y).predict(Z))


@pytest.mark.parametrize("mode", ["least_squares", "interpolate"])
@pytest.mark.parametrize("R", [None, Gaussian(0.3)])
def test_on_centres_it_is_the_papers_formula(mode, R, tmp_path):
    rows = select_centers(X, 20, "greedy", Matern()).indices
    Y, (A, f) = X[rows], (X, y) if mode == "least_squares" else (X[rows], y[rows])
    K = gram(A, Y)
    if R is not None:
        coef = np.linalg.lstsq(K + 0.1 * R(A, Y), f)[0]
    else:
        coef = np.linalg.solve(K.T @ K + 0.1 * gram(Y, Y), K.T @ f)
    KernelRegressor(Matern(), 0.1, None, 20, "greedy", mode, regularizer=R).fit(X, y).save(tmp_path)
    model = raykern.load(tmp_path)
    assert isinstance(model, KernelRegressor)
    assert_allclose(model.predict(Z), gram(Z, Y) @ coef, atol=1e-7)
    with pytest.raises(ValueError, match="all the rows"):
        model.error_bound(Z)
    if R is not None:
        with pytest.raises(ValueError, match="no standard deviations with a regularizer"):
            model.predict(Z, return_std=True)


@pytest.mark.parametrize("n_centers", [None, 20])
def test_weights_divide_the_ridge(n_centers):
    weights = np.random.default_rng(0).lognormal(size=len(X))
    Y = X if n_centers is None else select_centers(X, 20, "greedy", Matern()).centers
    K = gram(X, Y)
    coef = np.linalg.solve(K.T * weights @ K + 0.1 * gram(Y, Y), K.T @ (weights * y))
    model = KernelRegressor(Matern(), 0.1, None, n_centers, "greedy").fit(X, y, weights)
    assert_allclose(model.predict(Z), gram(Z, Y) @ coef, atol=1e-6)


@pytest.mark.parametrize("mode", ["least_squares", "interpolate"])
def test_std_on_centres_is_a_multiple_of_the_projected_process_deviation(mode, tmp_path):
    Y, queries = select_centers(X, 20, "greedy", Matern()).centers, np.vstack([Z, Z / 3])
    K, cross, inner = gram(X, Y), gram(Y, queries), gram(Y, Y)
    if mode == "interpolate":
        explained = np.linalg.inv(inner + 0.1 * np.eye(20))
    else:
        explained = np.linalg.inv(inner) - np.linalg.inv(inner + K.T @ K / 0.1)
    expected = np.sqrt(1.1 - np.einsum("ji,jk,ki->i", cross, explained, cross))
    KernelRegressor(Matern(), 0.1, None, 20, "greedy", mode).fit(X, y).save(tmp_path)
    ratios = raykern.load(tmp_path).predict(queries, return_std=True)[1] / expected
    assert_allclose(ratios, ratios[0], rtol=1e-4)


@over_seeds
def test_std_on_centres_covers_new_rows(seed):
    X, y = wave(5000, noise=0.2, seed=seed)
    model = fixed(KernelRegressor, n_centers=60).fit(X[:2000], y[:2000])
    found = cover(*model.predict(X[2000:], return_std=True), y[2000:])
    assert_allclose([found, model.validation_["coverage"]], 0.95, atol=0.02)


def test_residual_centres_classify_digits_better_than_random_ones():
    images, digits = load_digits(return_X_y=True)
    residual, random = (
        KernelClassifier(n_centers=150, centers=method, mode="interpolate", random_state=0)
        .fit(images[::2], digits[::2])
        .score(images[1::2], digits[1::2])
        for method in ("residual", "random")
    )
    assert residual > max(random, 0.97)


def test_too_many_rows_are_refused_with_the_remedy():
    with pytest.raises(ValueError, match="MultiscaleRegressor"):
        KernelRegressor().fit(*wave(400_000))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("centers", [None, X[:15] + 0.01], ids=["rows", "centres"])
def test_operators_match_dense_matrices_and_their_transposes(family, centers):
    length, Y = np.array([0.5, 1, 2]), X if centers is None else centers
    operators = KernelOperators(X, named_kernel(family, length), 0.05, centers=centers)

    def K(A):
        return reference_gram(family, A, Y, length)

    solution = (
        np.linalg.solve(K(X).T @ K(X) + 0.05 * K(Y), K(X).T)
        if centers is not None
        else np.linalg.inv(K(X) + 0.05 * np.eye(90))
    )

    def gradient(A):
        slopes = [(K(A + step) - K(A - step)) / 2e-7 for step in 1e-7 * np.eye(3)]
        return np.stack(slopes, axis=1).reshape(-1, len(Y)) @ solution

    for operator, dense in (
        (operators.projection(Z), K(Z) @ solution),
        (operators.gradient(Z), gradient(Z)),
        (operators.laplace_beltrami(), -gradient(X).T @ gradient(X)),
    ):
        assert_allclose(operator @ y, dense @ y, atol=1e-4, rtol=1e-5)
        assert_allclose(operator.T @ np.eye(len(dense)), dense.T, atol=1e-4, rtol=1e-5)
