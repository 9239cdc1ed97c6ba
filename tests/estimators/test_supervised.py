import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits, make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from raykern import (
    BalancedClustering,
    KernelClassifier,
    KernelRegressor,
    MultiscaleClassifier,
    MultiscaleRegressor,
)
from raykern.kernels import Gaussian, Matern
from tests.support import accuracy, fixed, reference_gram, rmse, small_and_large, wave


@parametrize_with_checks(
    [
        MultiscaleRegressor(),
        MultiscaleClassifier(),
        BalancedClustering(3),
        KernelRegressor(),
        KernelClassifier(n_centers=40),
    ]
)
@small_and_large("tuned", False, True)
def test_scikit_learn_contract(estimator, check, tuned, monkeypatch):
    if "scaling" in estimator.get_params() and not tuned:
        estimator = clone(estimator).set_params(kernel=Matern(1.5, 2.0), scaling="standard")
    if "check_estimators_pickle" in repr(check):
        # The tag is true of tables, and this check would take it as leave to put NaN in an array.
        tags = get_tags(estimator)
        tags.input_tags.allow_nan = False
        monkeypatch.setattr(type(estimator), "__sklearn_tags__", lambda _: tags)
    check(estimator)


@pytest.mark.parametrize("kind", [MultiscaleRegressor, MultiscaleClassifier])
def test_columns_are_selected_from_a_frame_with_missing_values(kind):
    X, y = wave(200, 4)
    frame = pd.DataFrame(X, columns=list("abcd")).mask(np.eye(200, 4, dtype=bool))
    selector = SelectFromModel(fixed(kind), max_features=1).fit(frame, 1 * (y > 0.3))
    assert_array_equal(selector.transform(frame), frame[["a"]])


def test_one_cluster_is_kernel_ridge_with_repeated_rows_and_several_targets():
    X, y = wave(200, noise=0.1)
    X[150:] = X[:50]
    Y, Z = np.column_stack([y, y**2]), wave(30, seed=1)[0]
    model = MultiscaleRegressor(Gaussian(0.5), 0.01, None, 1, coarse=None).fit(X, Y)
    reference = KernelRidge(alpha=0.01, kernel="rbf", gamma=2).fit(X, Y)
    assert_allclose(model.predict(Z), reference.predict(Z), atol=1e-9)


def test_the_hard_partition_is_the_papers_formula():
    X, y = wave(300, noise=0.1)
    Z = wave(80, seed=1)[0]
    kernel = Matern(0.5, metric="manhattan")
    model = MultiscaleRegressor(kernel, 0, None, 5, 0, "polynomial", random_state=0).fit(X, y)

    def monomials(A):
        A = np.column_stack([np.ones(len(A)), A])
        return np.einsum("ni,nj->nij", A, A).reshape(len(A), -1)

    trend = np.linalg.lstsq(monomials(X), y)[0]
    residual, expected = y - monomials(X) @ trend, monomials(Z) @ trend
    of_X, of_Z = (
        model._result.fits[0].plan.router.labels(model._result.fits[0].plan.points(A))
        for A in (X, Z)
    )
    for j in range(5):
        own = X[of_X == j]
        coef = np.linalg.solve(reference_gram("l1", own, own), residual[of_X == j])
        expected[of_Z == j] += reference_gram("l1", Z[of_Z == j], own) @ coef
    assert np.bincount(of_X).tolist() == [60] * 5
    assert_allclose(model.predict(Z), expected, atol=1e-8)


def test_the_reported_leave_one_out_error_is_the_real_one():
    X, y = wave(40, noise=0.2)
    X[30:] = X[:10]
    model = MultiscaleRegressor(Gaussian(), 0.05, None, coarse=None).fit(X, y)
    held_out = cross_val_predict(KernelRidge(0.05, kernel="rbf", gamma=0.5), X, y, cv=LeaveOneOut())
    assert_allclose(model.validation_["rmse"], rmse(held_out, y))


@accuracy
def test_defaults_beat_boosted_trees_on_a_smooth_target_in_any_units():
    X, y = make_friedman1(6000, 6, noise=0.5, random_state=0)
    X *= np.logspace(-3, 4, 6)
    ours = MultiscaleRegressor(random_state=0).fit(X[:5000], y[:5000])
    trees = HistGradientBoostingRegressor(random_state=0).fit(X[:5000], y[:5000])
    assert ours.n_clusters_ == 5
    assert rmse(ours.predict(X[5000:]), y[5000:]) < 0.85 * rmse(trees.predict(X[5000:]), y[5000:])


def test_defaults_classify_digits():
    X, y = load_digits(return_X_y=True)
    assert MultiscaleClassifier(random_state=0).fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.98


def test_float32_fits_agree_with_float64(monkeypatch):
    X, y = wave(10_000, 70, noise=0.1)
    model = MultiscaleRegressor(Gaussian(8), 0.01, None, 20, 0.2, random_state=0)
    single = model.fit(X, y).predict(X[:200] / 2)
    assert model._result.fits[0].plan.dtype == "float32"
    monkeypatch.setattr("raykern.multiscale.plan.FLOAT32_FROM", 10**9)
    assert_allclose(single, model.fit(X, y).predict(X[:200] / 2), atol=2e-3)


@small_and_large("effort", "fast", "default")
def test_probabilities_are_calibrated(effort):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(14_000, 3))
    y = (2 * X + rng.gumbel(size=X.shape)).argmax(axis=1)
    chances = (
        MultiscaleClassifier(random_state=0, effort=effort)
        .fit(X[:4000], y[:4000])
        .predict_proba(X[4000:])
    )
    confidence, hits = chances.max(axis=1), chances.argmax(axis=1) == y[4000:]
    for rows in np.array_split(np.argsort(confidence), 5):
        assert abs(confidence[rows].mean() - hits[rows].mean()) < 0.04


def test_pipeline_grid_search_and_pickle():
    X, y = wave(300, noise=0.05)
    pipeline = make_pipeline(StandardScaler(), MultiscaleRegressor(Gaussian(), n_clusters=2))
    search = GridSearchCV(pipeline, {"multiscaleregressor__alpha": [100.0, 0.01]}, cv=2).fit(X, y)
    assert search.best_params_ == {"multiscaleregressor__alpha": 0.01}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_pandas_and_arrow_tables_keep_their_names():
    X, y = wave(60)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = MultiscaleRegressor(random_state=0).fit(pa.table(frame), y)
    assert list(model.feature_names_in_) == ["a", "b", "c"]
    assert_allclose(model.predict(frame), MultiscaleRegressor().fit(X, y).predict(X), atol=1e-6)
    with pytest.raises(ValueError, match="b"):
        model.predict(frame[["a", "c"]])


def test_a_failed_fit_leaves_the_earlier_one_and_a_closed_model_still_answers():
    X, y = wave(60)
    with MultiscaleClassifier().fit(X, y > 0) as model:
        before = model.predict(X)
        with pytest.raises(ValueError, match="60 rows and y has 3"):
            model.fit(X[:, :2], ["a", "b", "c"])
    assert_array_equal(model.predict(X), before)


@pytest.mark.parametrize(
    "option",
    [
        {"kernel": "rbf"},
        {"alpha": -1},
        {"alpha": np.nan},
        {"scaling": "minmax"},
        {"n_clusters": 2.5},
        {"overlap": -0.1},
        {"coarse": True},
        {"n_centers": 0},
        {"centers": "best"},
        {"backend": "dask"},
        {"n_workers": 0},
        {"device": "tpu"},
        {"random_state": "x"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        MultiscaleRegressor(**option).fit(*wave(20))
