import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import raykern
from raykern.kernels import Gaussian, Matern
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.linalg.expansions import fused, values_of
from tests.support import fixed, reference_gram, seeds, wave


@given(st.sampled_from(list(FAMILIES)), seeds, st.integers(1, 70), st.integers(1, 63))
def test_a_fused_sum_of_kernels_is_the_dense_product(family, seed, m, d):
    rng = np.random.default_rng(seed)
    X, Y, coef = rng.normal(size=(21, d)), rng.normal(size=(m, d)), rng.normal(size=(m, 3))
    lengths, origin = d * rng.uniform(0.3, 3, d), rng.normal(size=d)
    kernel = named_kernel(family, lengths) + 0.3 * (2 * Gaussian(5.0))
    moved = (X - origin) / 1.7
    K = reference_gram(family, moved, Y, lengths) + 0.6 * reference_gram("gaussian", moved, Y, 5.0)
    rows, weights = rng.permutation(21)[:19], rng.random(19)
    total, expected = np.ones((2, 21, 3))
    fused(kernel, Y, coef, origin, 1.7).add_to(total, X, rows, weights)
    expected[rows] += weights[:, None] * (K @ coef)[rows]
    assert_allclose(total, expected, atol=1e-12)


@given(st.sampled_from(list(FAMILIES)), seeds, st.sampled_from([1e-200, 1.0, 1e200]))
def test_float32_is_taken_only_within_the_tolerance(family, seed, size):
    rng = np.random.default_rng(seed)
    X, Y, coef = rng.normal(size=(50, 5)), rng.normal(size=(300, 5)), rng.normal(size=(300, 2))
    X[0] = 1e15
    expected = reference_gram(family, X, Y, 2.0) @ coef
    for tolerance, least, most in ([1e-4, 1e-4], 1e-9, 1e-4), ([1e-4, 1e-7], 0, 1e-12):
        known = named_kernel(family, 2.0), Y, size * coef, np.zeros(5)
        values = values_of(fused(*known, tolerance=size * np.array(tolerance)), X, 2)
        assert least <= np.abs(values / size - expected).max() < most


@pytest.mark.parametrize(
    ("kernel", "alpha", "is_rounded"),
    [("matern32", 0.1, True), ("matern52", 1e-5, False), (Matern(), 0.1, False)],
)
def test_a_large_noisy_fit_predicts_in_float32_and_a_smooth_one_keeps_its_slopes(
    kernel, alpha, is_rounded, tmp_path
):
    X, y = wave(10_000, noise=alpha)
    model = fixed(kernel=kernel, alpha=alpha, n_clusters=40, effort="fast", trees=False).fit(X, y)
    Z, step = X[:300] / 2, np.array([1e-7, 0, 0])
    curvature = model.predict(Z + step) - 2 * model.predict(Z) + model.predict(Z - step)
    assert (np.median(np.abs(curvature)) > 1e-9) == is_rounded
    assert np.abs(curvature).max() < 0.01 * model.validation_["rmse"]
    model.save(tmp_path)
    assert_array_equal(raykern.load(tmp_path).predict(Z), model.predict(Z))


@pytest.mark.parametrize("tolerance", [0.0, np.inf])
def test_a_row_has_the_same_digits_in_any_batch(tolerance):
    rng = np.random.default_rng(0)
    X, Y, coef = rng.normal(size=(27, 4)), rng.normal(size=(333, 4)), rng.normal(size=(333, 1))
    expansion = fused(Matern(2.5), Y, 1e9 * coef, np.zeros(4), tolerance=tolerance)
    singly = [values_of(expansion, row[None], 1)[0] for row in X]
    assert_array_equal(values_of(expansion, X, 1), singly)


@pytest.mark.parametrize(
    ("kernel", "d", "t"), [(Gaussian() * Matern(), 2, 1), (Gaussian(), 64, 1), (Gaussian(), 2, 17)]
)
def test_products_wide_points_and_many_targets_are_left_to_blocks(kernel, d, t):
    assert fused(kernel, np.ones((5, d)), np.ones((5, t)), np.zeros(d)) is None
