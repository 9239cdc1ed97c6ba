import ctypes
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from raykern.calibration.temperature import fit_temperature, log_probabilities
from raykern.data.repeats import distinct_rows
from raykern.gp.leave_one_out import squared_errors_by_ridge
from raykern.kernels.families import FAMILIES
from raykern.linalg import blas
from raykern.linalg.cholesky import factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.least_squares import KernelBasis, normal_equations, solve_normal_equations
from tests.support import reference_gram, wave


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("m", "single"), [(1, False), (2, True), (129, False), (300, False), (301, True)]
)
@pytest.mark.parametrize("has_avx512", [False, True], ids=["packed", "strips"])
def test_factor_solves_as_numpy_does(family, m, single, has_avx512, monkeypatch):
    monkeypatch.setattr("raykern.linalg.cpu.has_avx512", lambda: has_avx512)
    X, y = wave(m, 4)
    ridge = np.linspace(0.01, 0.1, m)
    inverse = np.linalg.inv(reference_gram(family, X, X) + np.diag(ridge))
    factor = factorize(FAMILIES[family], CpuDevice().put(X), ridge, single, min(m, 7))
    tolerance = 5e-3 if single else 1e-9
    assert_allclose(factor.solve(y[:, None])[:, 0], inverse @ y, atol=tolerance, rtol=tolerance)
    assert_allclose(factor.solve(X), inverse @ X, atol=tolerance, rtol=tolerance)
    assert_allclose(factor.triangle.last_precisions, inverse.diagonal()[-7:], rtol=tolerance)
    side = m + 64 * has_avx512  # a strip ends in a square, and the last is filled up
    assert factor.triangle.nbytes <= side * (side + 1) // 2 * (4 if single else 8)


def test_closed_form_leave_one_out_is_the_real_thing():
    X, y = wave(25, noise=0.1)
    K, counts, ridges = reference_gram("matern32", X, X), np.arange(25) % 3 + 1, np.array([1e-4, 1])
    expected = np.zeros(2)
    for r, ridge in enumerate(ridges):
        for i in range(25):
            rest = np.arange(25) != i
            G = K[rest][:, rest] + np.diag(ridge / counts[rest])
            expected[r] += (y[i] - K[i, rest] @ np.linalg.solve(G, y[rest])) ** 2
    assert_allclose(
        squared_errors_by_ridge(K, y[:, None], counts, ridges, np.full(25, 3.0)),
        3 * expected,
        rtol=1e-8,
    )


def test_streamed_least_squares_is_the_dense_solution():
    X, y = wave(500)
    basis = KernelBasis(FAMILIES["matern32"], X[:20] / 2, 2.0)
    sums = sum(normal_equations(basis, X[p], y[p, None]) for p in np.split(np.arange(500), [123]))
    F = reference_gram("matern32", X, X[:20], 2.0)
    expected = np.linalg.solve(F.T @ F + 0.1 * F[:20], F.T @ y)
    assert_allclose(solve_normal_equations(basis, sums, 0.1)[0][:, 0], expected, rtol=1e-6)


def test_distinct_rows_agree_with_numpy():
    X = np.random.default_rng(0).integers(-2, 3, (400, 3)) * np.array([1.0, -1.0, 0.0])
    first, slots = distinct_rows(X)
    assert len(first) == len(np.unique(X + 0.0, axis=0))
    assert np.array_equal(X[first][slots], X)


def test_temperature_is_recovered():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(20_000, 3))
    labels = (scores / 0.4 + rng.gumbel(size=scores.shape)).argmax(axis=1)
    fitted = log_probabilities(scores, *fit_temperature(scores, np.eye(3)[labels]))
    assert np.abs(np.exp(fitted) - softmax(scores / 0.4, axis=1)).mean() < 0.005


def test_the_calls_suit_a_library_with_64_bit_integers(monkeypatch):
    """NumPy's wheels carry one. An upper half that is not zero would be a size of billions."""
    found = sorted(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not found:
        pytest.skip("this NumPy has another BLAS")
    library = ctypes.CDLL(str(found[0]))

    def routine(_, name, count):
        def checked(*pointers):
            values = [getattr(pointer, "_obj", None) for pointer in pointers]
            assert not any(isinstance(value, ctypes.c_int32) for value in values)
            return function(*pointers)

        function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(
            (f"scipy_{name}_64_", library)
        )
        return checked

    monkeypatch.setattr(blas, "_routine", routine)
    X = np.random.default_rng(0).normal(size=(9, 20))
    blas.inner_products(X, A := np.zeros((9, 9), order="F"))
    assert blas.cholesky(A) and not blas.cholesky(np.asfortranarray(-np.eye(3)))
    blas.solve_packed(blas.pack_triangle(A), B := np.asfortranarray(X @ X.T))
    assert np.allclose(B, np.eye(9))
