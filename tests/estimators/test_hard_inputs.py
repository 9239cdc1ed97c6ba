import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

from raykern import BalancedClustering, MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Gaussian, Matern
from tests.support import rmse, wave


@pytest.mark.parametrize("n_clusters", [1, 4])
def test_a_repeated_row_gets_its_mean(n_clusters):
    X, y = wave(50)
    X[:3], y[:3] = X[0], [0.9, 1.0, 1.1]
    model = MultiscaleRegressor(alpha=0, n_clusters=n_clusters).fit(X, y)
    assert_allclose(model.predict(X[:1]), 1.0, atol=1e-7)


def test_many_rows_of_few_values_fit_quickly_to_their_means():
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(200_000, 3))
    y = (X[:, 0] ^ X[:, 1]) + rng.normal(size=len(X))
    model = MultiscaleRegressor(random_state=0).fit(X, y)
    assert_allclose(model.predict(X[:50]), X[:50, 0] ^ X[:50, 1], atol=0.05)


@pytest.mark.parametrize("n_clusters", [1, 3])
def test_a_singular_gram_matrix_warns_once_with_its_jitter(n_clusters):
    X = np.linspace(0, 1, 500)[:, None]
    with pytest.warns(Warning, match=r"jitter of up to 1e-1\d") as caught:
        model = MultiscaleRegressor(Gaussian(10), 0, n_clusters=n_clusters).fit(X, X[:, 0] ** 2)
    assert len(caught) == 1
    assert_allclose(model.predict(X), X[:, 0] ** 2, atol=1e-3)


@pytest.mark.parametrize("scaling", ["standard", "erfinv", None])
def test_float32_rows_far_from_the_origin(scaling):
    X = (10_000 + np.random.default_rng(0).normal(size=(600, 3))).astype(np.float32)
    centred = X - np.float32(10_000)
    y = np.sin(centred).sum(axis=1)
    model = MultiscaleRegressor(Matern(), 1e-3, scaling, 3, random_state=0)
    far = model.fit(X[:500], y[:500]).predict(X[500:])
    assert_allclose(far, model.fit(centred[:500], y[:500]).predict(centred[500:]), atol=1e-7)


@pytest.mark.parametrize("scaling", ["auto", "standard", "erfinv", None])
@pytest.mark.parametrize("coarse", ["kernel", "polynomial"])
def test_a_constant_column_and_far_queries_give_finite_predictions(scaling, coarse):
    X, y = wave(200)
    X[:, 1] = 0.1
    model = MultiscaleRegressor("matern32", scaling=scaling, n_clusters=4, coarse=coarse).fit(X, y)
    assert np.isfinite(model.predict([[0, 7, 0], [1e9, 0.1, -1e9], [1e308, -1e308, 0]])).all()
    assert rmse(model.predict(X), y) < 0.05


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_extreme_units(size):
    X, y = wave(300)
    model = MultiscaleRegressor(n_clusters=2, random_state=0).fit(X[:250] * size, y[:250] * size)
    assert rmse(model.predict(X[250:] * size) / size, y[250:]) < 0.05


def test_one_row_a_constant_target_and_one_class():
    X, _ = wave(40)
    assert_allclose(MultiscaleRegressor().fit(X[:1], [3.0]).predict(X), 3)
    assert_allclose(MultiscaleRegressor(n_clusters=3).fit(X, np.full(40, -2.5)).predict(X), -2.5)
    assert_allclose(MultiscaleRegressor(n_clusters=3).fit(0 * X, np.arange(40)).predict(X), 19.5)
    model = MultiscaleClassifier().fit(X, ["only"] * 40)
    assert set(model.predict(X)) == {"only"}
    assert_allclose(model.predict_proba(X), np.ones((40, 1)))


@pytest.mark.parametrize("kind", [MultiscaleRegressor, MultiscaleClassifier, BalancedClustering])
def test_bad_arrays_are_refused_before_any_worker_starts(kind, monkeypatch):
    X, y = wave(30)[0], np.arange(30) % 2
    fitted = kind(n_clusters=2).fit(X, y)
    monkeypatch.setattr("raykern.parallel.backend.Backend.open_pool", pytest.fail)
    for value, word in (np.nan, "NaN"), (-np.inf, "infinity"):
        spoilt = X.copy()
        spoilt[17, 2] = value
        with pytest.raises(ValueError, match=f"{word} at row 17, column 2"):
            kind(n_clusters=2).fit(spoilt, y)
        with pytest.raises(ValueError, match=f"{word} at row 17, column 2"):
            fitted.predict(spoilt)
    with pytest.raises(ValueError, match="0 sample"):
        kind().fit(X[:0], y[:0])
    with pytest.raises(ValueError, match=r"2 features.*expecting 3"):
        fitted.predict(X[:, :2])
    with pytest.raises(ValueError, match="n_clusters=31 is more than the rows"):
        kind(n_clusters=31).fit(X, y)


@pytest.mark.parametrize(
    ("kind", "y"),
    [
        (MultiscaleRegressor, [0, 1, np.nan, 1]),
        (MultiscaleClassifier, [0, 1, np.nan, 1]),
        (MultiscaleClassifier, np.array(["a", "b", None, "b"])),
    ],
)
def test_a_missing_target_is_named_by_row(kind, y):
    with pytest.raises(ValueError, match="row 2"):
        kind().fit(np.eye(4), y)


@pytest.mark.parametrize(("n_clusters", "n_added"), [(1, 8), (2, 490)], ids=["grown", "split"])
def test_added_rows_that_need_a_jitter_warn_as_a_fit_does(n_clusters, n_added):
    X = np.linspace(0, 1, 10)[:, None]
    model = MultiscaleRegressor(Gaussian(0.1), 0, None, n_clusters, backend="local")
    with warnings.catch_warnings(action="error", category=LinAlgWarning):
        model.fit(X, np.sin(X[:, 0]))
    added = np.linspace(0.4, 0.41, n_added)[:, None]
    with pytest.warns(LinAlgWarning, match=r"jitter of up to 1e-1\d"):
        model.partial_fit(added, np.sin(added[:, 0]))
