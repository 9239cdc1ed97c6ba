import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raykern
from raykern.kernels import Gaussian, Matern

rng = np.random.default_rng(0)
X, Z = rng.uniform(-1, 1, (1500, 12)), rng.uniform(-1.2, 1.2, (700, 12))
y = np.column_stack([np.sin(3 * X[:, 0]) + X[:, 1], X[:, 2] ** 2])


def fitted(kernel="matern32", **options):
    options = {"scaling": "standard", "n_clusters": 40, "random_state": 0, "trees": False} | options
    return raykern.MultiscaleRegressor(kernel, 0.01, **options).fit(X, y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"overlap": 0, "coarse": None},
        {"overlap": 9, "coarse": "polynomial"},
        {"kernel": Gaussian(2.0) * Matern(0.5, 3.0)},
        {"n_clusters": 1},
    ],
)
def test_any_batch_gets_the_answers_of_the_workers(options):
    model = fitted(**options)
    expected = model.predict(Z, return_std=True)[0]
    for size in 1, 7, 129, 700:
        assert_allclose(model.predict(Z[:size]), expected[:size], atol=1e-11)


def test_a_few_rows_start_no_thread_and_change_no_limit(monkeypatch):
    model = fitted()
    expected = model.predict(Z)
    with monkeypatch.context() as patch:
        patch.delattr(threading.Thread, "start")
        patch.delattr("threadpoolctl.ThreadpoolController.limit")
        assert_allclose(model.predict(Z[:5]), expected[:5], atol=1e-12)


def test_updates_are_not_answered_from_the_old_clusters():
    model = fitted()
    before = model.predict(Z)
    assert_allclose(model.refit(-y).predict(Z), -before, atol=1e-9)
    model.partial_fit(Z[:1], [[5.0, 5.0]])
    assert_allclose(model.predict(Z[:1]), 5, atol=0.5)


def test_a_model_too_large_to_keep_stays_with_the_workers(monkeypatch, tmp_path):
    (model := fitted()).save(tmp_path)
    monkeypatch.setattr("raykern.multiscale.direct.total_memory", lambda: 1_000_000)
    expected = model.predict(Z)
    monkeypatch.delattr("raykern.multiscale.worker.Worker.expansions")
    assert_allclose(raykern.load(tmp_path).predict(Z), expected, atol=1e-12)
