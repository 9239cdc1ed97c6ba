import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import erfinv

from raykern.kernels import Gaussian, Matern
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.kernels.scaling import fit_scalings, principal_scalings
from raykern.linalg.tiles import gram_product
from tests.support import peak_memory, reference_gram, seeds

families = st.sampled_from(list(FAMILIES))


@given(families, seeds, st.integers(1, 9), st.booleans())
def test_blocks_match_scikit_learn(family, seed, d, per_column):
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(size=(37, d)), rng.normal(size=(141, d))
    length = rng.uniform(0.3, 3, d) if per_column else 0.7
    expected = reference_gram(family, X, Y, length)
    assert_allclose(named_kernel(family, length)(X, Y), expected, rtol=1e-11, atol=1e-100)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("family", FAMILIES)
def test_blocks_of_every_size_about_a_vector_match_scikit_learn(family, dtype):
    rng, close = np.random.default_rng(0), {"atol": 50 * np.finfo(dtype).eps}
    for n, d in (1, 1), (1, 3), (9, 3), (70, 63), (70, 64):
        for m in 1, 15, 16, 17, 32, 33, 63, 64, 65:
            X, Y = (rng.normal(size=(size, d)).astype(dtype) / d for size in (n, m))
            expected = reference_gram(family, X.astype(float), Y.astype(float))
            assert_allclose(FAMILIES[family].block(X, Y), expected, **close)


@pytest.mark.parametrize(("dtype", "farthest"), [(np.float32, 39), (np.float64, 339)])
def test_the_exponential_is_good_to_a_few_units_in_the_last_place(dtype, farthest):
    x = np.linspace(0, farthest, 100_001, dtype=dtype)[:, None]
    found = FAMILIES["l1"].block(np.zeros((1, 1), dtype), x)
    assert_allclose(found, np.exp(-x.T.astype(float)), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("family", FAMILIES)
def test_close_points_far_from_the_origin_keep_their_digits(family):
    X = np.array([[0.0, 0], [1e6, 1e6], [1e6 + 2**-10, 1e6]])
    K = named_kernel(family)(X)
    assert np.all(K.diagonal() == 1)
    assert_allclose(K[1, 2], reference_gram(family, X[1:2], X[2:])[0, 0], rtol=1e-9)


@given(families, st.integers(1, 5000), st.sampled_from([np.float32, np.float64]))
def test_tiled_product_is_the_dense_one_under_any_budget(family, budget, dtype):
    rng = np.random.default_rng(budget)
    X, Y, coef = rng.normal(size=(23, 5)), rng.normal(size=(31, 5)), rng.normal(size=(31, 2))
    product = gram_product(FAMILIES[family], X.astype(dtype), Y.astype(dtype), coef, budget=budget)
    assert_allclose(product, reference_gram(family, X, Y) @ coef, atol=200 * np.finfo(dtype).eps)


def test_tiled_product_holds_one_tile():
    X = np.random.default_rng(0).normal(size=(6000, 3))
    gram_product(Gaussian(), X[:5], X[:5], X[:5])
    with peak_memory() as peak:
        gram_product(Gaussian(), X, X, X)
    assert peak.megabytes < 12


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Gaussian(0), "length_scale"),
        (lambda: Gaussian("wide"), "length_scale"),
        (lambda: Matern(2), "nu must"),
        (lambda: Matern(1.5, metric="manhattan"), "positive definite"),
        (lambda: Gaussian([1, 2])(np.ones((2, 3))), "2 length scales"),
        (lambda: Gaussian()(np.ones((2, 3)), np.ones((2, 2))), "3 columns"),
        (lambda: Gaussian()([[0], [np.nan]]), "row 1, column 0"),
        (lambda: Gaussian()(np.zeros((2_000_000, 1))), "MultiscaleRegressor"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_scalings_match_their_formulas():
    X = np.random.default_rng(0).lognormal(size=(50, 3)) + 1e4
    standard, unit_cube = fit_scalings(X, ["standard", "erfinv"])
    assert_allclose(standard(X), (X - X.mean(0)) / X.std(0), atol=1e-9)
    t = (X - X.min(0)) / np.ptp(X, axis=0)
    assert_allclose(unit_cube(X), erfinv(2 * (1 + 49 * t) / 51 - 1), atol=1e-9)


def test_erfinv_is_finite_and_increasing_outside_the_range_and_on_a_constant_column():
    (scaling,) = fit_scalings(np.array([[0.0, 5], [1, 5], [2, 5]]), ["erfinv"])
    line = np.array([-1e9, -5, -1e-9, 0, 1, 2, 2 + 1e-9, 5, 7, 1e9])
    assert np.all(np.diff(scaling(np.column_stack([line, line])), axis=0) > 0)
    assert np.isfinite(scaling(np.array([[1e308, -1e308]]))).all()


def test_principal_axes_are_offered_only_for_redundant_columns():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2000, 90))
    mixing = np.linalg.qr(rng.normal(size=(90, 5)))[0]
    X = 30 * rng.normal(size=(2000, 5)) @ mixing.T + noise
    found = principal_scalings(X, *fit_scalings(X, [None]), rng)
    assert [len(scaling.length) for scaling in found] == [10, 5, 3]
    axes = found[1].projection
    assert_allclose(axes @ axes.T, mixing @ mixing.T, atol=0.01)
    assert principal_scalings(noise, *fit_scalings(noise, [None]), rng) == []
