import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import raykern
from raykern import MultiscaleRegressor
from raykern.gp.huber import Precision, huber_targets
from raykern.kernels import Matern
from tests.support import cover, rmse, small_and_large, wave

Z, TRUTH = wave(500, seed=9)


def spoilt(y, size=30.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(len(y)) < 0.02, size * rng.uniform(-1, 2, len(y)), y)


def test_the_moved_targets_give_a_reweighted_fit_without_the_wild_rows():
    X, y = wave(300, 2)
    y += 0.05 * np.random.default_rng(0).standard_t(3, 300)
    y[:5] = 50, -40, 1e20, 9, 8
    K = np.exp(-cdist(X, X, "sqeuclidean"))
    P = np.linalg.inv(K + 0.01 * np.eye(300))
    moved, wild = huber_targets(
        Precision(P.__matmul__, P.diagonal(), np.full(300, 0.01), 0.01), X, y
    )
    assert wild[:5].all() and wild.sum() < 10
    weights = (0.01 * P @ moved / (y - K @ P @ moved))[~wild]
    assert 0 < weights.min() < 0.8 and weights.max() < 1 + 1e-6 and np.mean(weights > 0.999) > 0.8
    coef = np.linalg.solve(K[~wild][:, ~wild] + np.diag(0.01 / weights), y[~wild])
    assert_allclose(K[:, ~wild] @ coef, K @ P @ moved, atol=1e-7)


@pytest.mark.parametrize(
    ("noise", "size", "n_clusters"), [(0.1, 30, 1), (0.01, 3, 3), (0.1, 1e20, 3)]
)
@small_and_large("options", {"kernel": "gaussian", "scaling": "standard", "effort": "fast"}, {})
def test_wild_targets_cost_huber_little(noise, size, n_clusters, options):
    X, y = wave(1200, noise=noise)
    model = MultiscaleRegressor(n_clusters=n_clusters, random_state=0, **options)
    clean = rmse(model.fit(X, y).predict(Z), TRUTH)
    mean, std = model.set_params(loss="huber").fit(X, spoilt(y, size)).predict(Z, return_std=True)
    assert rmse(mean, TRUTH) < 1.2 * clean
    assert 0.9 < cover(mean, std, wave(500, noise=noise, seed=9)[1]) < 0.99


def test_the_loss_holds_for_repeats_new_targets_and_new_rows_of_a_loaded_model(tmp_path):
    X, y = wave(900, noise=0.05)
    X[:300], y[:300] = (
        X[:60].repeat(5, 0),
        y[:60].repeat(5) + np.tile(np.linspace(-0.1, 0.1, 5), 60),
    )
    model = MultiscaleRegressor(Matern(2.5, 2.0), 0.003, None, 3, random_state=0)
    clean = rmse(model.fit(X, y).predict(Z), TRUTH)
    model.set_params(loss="huber").fit(X[:700], spoilt(y[:700])).save(tmp_path / "m")
    model = raykern.load(tmp_path / "m").partial_fit(X[700:], spoilt(y[700:], seed=1))
    assert rmse(model.predict(Z), TRUTH) < 1.2 * clean
    assert rmse(model.refit(spoilt(-y, 1e6, 2)).predict(Z), -TRUTH) < 1.2 * clean


@small_and_large("effort", "fast", "default")
def test_a_narrow_peak_is_not_wild(effort):
    X = np.random.default_rng(0).random((2500, 2))
    y = 30 * np.exp(-((X - 0.5) ** 2).sum(axis=1) / 0.03**2) + 0.05 * np.sin(1e5 * X[:, 0])
    with warnings.catch_warnings(action="error"):
        MultiscaleRegressor(Matern(), 0.1).fit(X, y)
    model = MultiscaleRegressor(loss="huber", random_state=0, effort=effort)
    assert model.fit(X, y).predict([[0.5, 0.5]]) > 25


def test_the_squared_loss_names_a_wild_target_and_the_command_takes_the_advice(command, tmp_path):
    X, y = wave(300, noise=0.05)
    y[17] = -9999
    with pytest.warns(UserWarning, match="-9999 at row 17.*huber"):
        MultiscaleRegressor(Matern(), 0.1).fit(X, y)
    (tmp_path / "data").mkdir()
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet("data/0.parquet")
    fit = "fit", "data", "--target", "y", "--out", "m", "--backend", "local"
    assert "loss: huber" in command(*fit, "--loss", "huber")[1]
    assert rmse(raykern.load("m").predict(pd.DataFrame(Z).add_prefix("x")), TRUTH) < 0.04


def test_huber_says_so_when_it_takes_the_signal_for_wild():
    X, _ = wave(250)
    events = 5.0 * (np.random.default_rng(1).random(250) < 0.1)
    with pytest.warns(UserWarning, match="as wild.*loss='squared'"):
        model = MultiscaleRegressor(loss="huber", random_state=0).fit(X, events)
    assert_allclose(model.validation_["wild_share"], (events > 0).mean(), atol=0.03)


def test_a_chain_names_wild_targets_and_with_huber_resists_those_of_several():
    X, y = wave(400, noise=0.05)
    Y, stage = np.column_stack([y, -y]), MultiscaleRegressor("matern52", scaling="standard")
    Y[::50, 0], Y[7::50, 1] = 500, -300
    chain = raykern.Chain([("a", stage, [0]), ("b", stage.set_params(random_state=0), [2])])
    with pytest.warns(UserWarning, match="500 at row"):
        chain.fit(X, Y[:, 0])
    chain.set_params(a__loss="huber", b__loss="huber").fit(X, Y)
    assert rmse(chain.predict(Z), np.column_stack([TRUTH, -TRUTH])) < 0.02
    assert_allclose(chain.validation_["rmse"], 0.05, rtol=0.3)
