"""Both forms of a factor, on any processor, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cho_solve, solve_triangular

from raykern.kernels.families import FAMILIES
from raykern.linalg.cholesky import extend, factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.packed_triangle import PackedTriangle
from raykern.linalg.strip_triangle import StripTriangle
from tests.support import reference_gram, wave

FORMS = pytest.mark.parametrize("form", [PackedTriangle, StripTriangle])
TOLERANCES = {np.float32: 2e-4, np.float64: 1e-11}


def gram(m):
    X = wave(m, 3)[0]
    return reference_gram("matern32", X, X) + 0.3 * np.eye(m)


def lower_alone(G, dtype):
    """A worker's buffer holds anything above the diagonal."""
    return np.asfortranarray(np.where(np.tri(len(G), dtype=bool), G, np.nan), dtype)


@FORMS
@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("m", [1, 7, 16, 32, 33, 255, 256, 257, 531])
def test_a_factor_agrees_with_scipy_at_the_edges_of_strips_and_blocks(form, dtype, m):
    G, close = gram(m), {"atol": TOLERANCES[dtype], "rtol": TOLERANCES[dtype]}
    L, B = np.linalg.cholesky(G), np.random.default_rng(m).normal(size=(m, 70))
    for n_last in {0, 1, m // 2, m}:
        triangle = form.factor(lower_alone(G, dtype), n_last)
        assert_allclose(
            triangle.last_precisions, np.linalg.inv(G).diagonal()[m - n_last :], **close
        )
    assert_allclose(triangle.least_pivot, L.diagonal().min() ** 2, **close)
    triangle.unpack(unpacked := np.empty((m, m), dtype, order="F"))
    assert_allclose(np.tril(unpacked), L, **close)
    for t in 1, 2, 3, 16, 33, 70:
        assert_allclose(triangle.solve(B[:, :t]), cho_solve((L, True), B[:, :t]), **close)
        assert_allclose(
            triangle.forward(B[:, :t]), solve_triangular(L, B[:, :t], lower=True), **close
        )


@FORMS
@pytest.mark.parametrize("at", [0, 31, 32, 270, 299])
def test_a_matrix_that_is_not_definite_has_no_factor(form, at):
    (G := gram(300))[at, at] = -1e-3
    assert form.factor(lower_alone(G, np.float64), 5) is None


@pytest.mark.parametrize("has_avx512", [False, True])
@pytest.mark.parametrize(("old", "m"), [(1, 2), (30, 32), (32, 33), (250, 300)])
def test_an_extended_factor_is_that_of_all_the_points(has_avx512, old, m, monkeypatch):
    monkeypatch.setattr("raykern.linalg.cpu.has_avx512", lambda: has_avx512)
    (X, y), kernel, ridge, device = wave(m, 3), FAMILIES["matern32"], np.full(m, 0.3), CpuDevice()
    first = factorize(kernel, device.put(X[:old]), ridge[:old], False, 1)
    factor = extend(kernel, device.put(X), ridge, first)
    assert_allclose(factor.solve(y[:, None])[:, 0], np.linalg.solve(gram(m), y), atol=1e-11)
    cross = reference_gram("matern32", X, X[:5] + 0.1)
    explained = device.put(X).explained(kernel, X[:5] + 0.1, factor.triangle)
    assert_allclose(explained, (cross * np.linalg.solve(gram(m), cross)).sum(axis=0))
