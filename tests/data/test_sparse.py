import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.svm import LinearSVC

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from raykern.serving.json_body import instance_rows
from tests.support import peak_memory, wave


def documents(n, width=60_000):
    """Counts of words, whose common ones lean to one of three topics."""
    rng = np.random.default_rng(0)
    topics, words = rng.integers(3, size=n), rng.zipf(1.2, (n, 40)) % (width // 3)
    leaning = np.where(rng.random((n, 40)) < 0.25, topics[:, None], rng.integers(3, size=(n, 40)))
    cells = np.arange(n).repeat(40), (3 * words + leaning).ravel()
    return sparse.csr_matrix((np.ones(40 * n), cells), (n, width)), topics


def test_narrow_sparse_rows_give_the_dense_model():
    X, y = wave(200)
    X[X < 0] = 0
    model = MultiscaleRegressor(Matern(), 0.01, random_state=0)
    expected = model.fit(X, y).predict(X)
    assert_array_equal(model.fit(sparse.coo_array(X), y).predict(sparse.csc_matrix(X)), expected)


def test_wide_rows_stay_sparse_and_rival_a_linear_svm(tmp_path, command):
    X, y = documents(2500)
    with peak_memory() as peak:
        model = MultiscaleClassifier(random_state=0).fit(X[:1500], y[:1500])
        accuracy = model.score(X[1500:], y[1500:])
    assert peak.megabytes < 250  # dense, they are 720
    assert accuracy > LinearSVC(C=0.01).fit(X[:1500], y[:1500]).score(X[1500:], y[1500:]) - 0.02
    assert abs(model.validation_["accuracy"] - accuracy) < 0.05
    model.save("m")
    again, rows = raykern.load("m"), X[-3:].toarray()
    assert_allclose(again.predict_proba(rows), model.predict_proba(X[-3:]), atol=1e-9)
    served = instance_rows(json.loads(json.dumps(rows.tolist())), again._result, 10)
    assert_allclose(served.coordinates, model._result.rows(X[-3:]))
    assert "features: 60000" in command("inspect", "m")[1]
    with pytest.raises(ValueError, match="not offered for wide sparse rows"):
        model.refit(y[:1500])


def test_bad_sparse_input_is_named(command):
    X, y = documents(100)
    sparse.save_npz("rows.npz", X)
    code, _, error = command("fit", "rows.npz", "--target", "-1", "--out", "m")
    assert code == 2 and "load_npz" in error
    X.data[X.indptr[7]] = np.nan
    with pytest.raises(ValueError, match="NaN at row 7"):
        MultiscaleClassifier().fit(X, y)


def test_repeated_rows_do_not_flatter_the_scores():
    X, twice = documents(300)[0], np.r_[:300, :300]
    noise = np.random.default_rng(0).normal(size=300)
    model = MultiscaleRegressor(random_state=0).fit(X[twice], noise[twice])
    assert model.validation_["r2"] < 0.3  # as for dense rows, a held-out row's twin stays in
