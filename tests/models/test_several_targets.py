import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score

import raykern
from raykern import MultiscaleRegressor
from raykern.files import parquet_pieces
from raykern.kernels import Matern
from tests.support import accuracy, rmse, wave

X, CLEAN = wave(700, noise=0.001)
NOISY = X[:, 1] + np.random.default_rng(1).normal(0, 1, 700)
Z, TRUTH = wave(400, seed=9)


def fitted(X, y, **options):
    return MultiscaleRegressor(random_state=0, **{"scaling": "standard"} | options).fit(X, y)


@pytest.fixture(scope="module")
def mixed():
    return fitted(X, np.column_stack([CLEAN, NOISY, 5 - 2 * CLEAN]), backend="local")


def test_each_target_is_as_good_as_alone_and_like_ones_share_a_model(mixed):
    assert mixed.target_groups_ == [[0, 2], [1]]
    for found, y, truth in zip(mixed.predict(Z).T, (CLEAN, NOISY), (TRUTH, Z[:, 1])):
        assert rmse(found, truth) < 1.1 * rmse(fitted(X, y).predict(Z), truth)
    assert_allclose(mixed.validation_["rmse"], [0.001, 1, 0.002], rtol=0.4)


def test_every_answer_keeps_the_targets_order(mixed):
    mean, std = mixed.predict(Z, return_std=True)
    assert_allclose(mean[:, 2], 5 - 2 * mean[:, 0], atol=1e-6)
    assert_allclose(np.median(std, axis=0), [0.001, 1, 0.002], rtol=0.5)
    assert_allclose(mixed.gradient(Z)[:, 1].mean(axis=0), [0, 1, 0], atol=0.25)
    assert_allclose(mixed.sample_y(Z[:5], 50, 0).mean(axis=2), mean[:5], atol=0.1)
    assert mixed.error_bound(Z, [1, 2, 3]).shape == (400, 3)


def test_groups_are_saved_pickled_and_updated(mixed, tmp_path):
    mixed.save(tmp_path / "m")
    for again in raykern.load(tmp_path / "m"), pickle.loads(pickle.dumps(mixed)):
        assert_array_equal(again.predict(Z), mixed.predict(Z))
        assert again.target_groups_ == mixed.target_groups_
    again.refit(-np.column_stack([CLEAN, NOISY, 5 - 2 * CLEAN]))
    assert_allclose(again.predict(Z), -mixed.predict(Z), atol=1e-5)
    again.partial_fit(Z, np.column_stack([np.nan * TRUTH, 9 + TRUTH * 0, np.nan * TRUTH]))
    assert_allclose(again.predict(Z)[:, 0], -mixed.predict(Z)[:, 0], atol=1e-5)
    assert again.predict(Z)[:, 1].mean() > 2


def test_a_gap_in_one_target_costs_the_other_nothing(command):
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=CLEAN, z=np.where(X[:, 0] > 0.5, np.nan, NOISY)
    )
    features, has = frame[list("abc")], frame.z.notna()
    fit = partial(fitted, kernel="matern52", scaling="standard", effort="fast")
    alone = [fit(features, CLEAN), fit(features[has], NOISY[has])]
    expected = np.column_stack([model.predict(features) for model in alone])
    assert_allclose(fit(X, frame[["y", "z"]].to_numpy()).predict(X), expected, atol=1e-4)
    frame.to_parquet("data.parquet", row_group_size=200)
    assert_allclose(fit("data.parquet", ["y", "z"]).predict(features), expected, atol=1e-4)
    frame.to_csv("data.csv", index=False)
    targets = "--target", "y", "--target", "z"
    tuning = "--kernel=matern52", "--scaling=standard", "--effort=fast"
    assert "alpha of 'z'" in command("fit", "data.csv", *targets, "--out", "m", *tuning)[1]
    out = command("evaluate", "m", "data.csv", "--plot", "p.png")[1]
    scores = dict(line.split(": ") for line in out.splitlines())
    assert_allclose(float(scores["rmse of z"]), rmse(expected[has, 1], NOISY[has]), rtol=0.01)
    assert scores["rows"] == "700"


def test_a_target_without_any_value_is_named():
    with pytest.raises(ValueError, match="target 1 has no value"):
        fitted(X, np.column_stack([CLEAN, np.nan * CLEAN]))


def test_other_new_targets_each_take_the_model_that_suits_them(mixed):
    again = pickle.loads(pickle.dumps(mixed))
    assert_allclose(again.refit(NOISY).predict(Z), mixed.predict(Z)[:, 1], atol=1e-6)
    again = pickle.loads(pickle.dumps(mixed)).refit(np.column_stack([NOISY, CLEAN]))
    assert_allclose(again.predict(Z), mixed.predict(Z)[:, [1, 0]], atol=1e-5)


def test_targets_with_missing_values_are_scored_and_refitted_on_their_own_rows():
    Y = np.column_stack([CLEAN, NOISY])[:200]
    Y[:100, 0] = Y[100:, 1] = np.nan
    model = fitted(X[:200], Y, kernel="matern52", scaling="standard", backend="local")
    found = model.predict(X[:200])
    each = r2_score(Y[100:, 0], found[100:, 0]), r2_score(Y[:100, 1], found[:100, 1])
    assert_allclose(model.score(X[:200], Y), np.mean(each))
    assert_allclose(model.refit(2 * Y).predict(X[:200]), 2 * found, atol=1e-6)
    with pytest.raises(ValueError, match="same missing values"):
        model.refit(np.ones((100, 2)))
    Y[1:, 1] = np.nan
    with pytest.warns(UserWarning, match="target 1 has only 1"):
        model.fit(X[:200], Y)


@pytest.mark.parametrize("source", ["array", "parquet", "partial_fit", "folder"])
def test_refit_refuses_missing_values_that_have_moved(tmp_path, monkeypatch, source):
    Y, options = (
        np.column_stack([CLEAN, CLEAN**2]),
        {"kernel": Matern(2.5), "alpha": 1e-4, "scaling": "standard", "backend": "local"},
    )
    Y[300::7, 0] = Y[400::5, 1] = np.nan  # some rows have neither
    if source == "parquet":
        frame = pd.DataFrame(X).add_prefix("x").assign(y=Y[:, 0], z=Y[:, 1])
        frame.to_parquet(tmp_path / "d.parquet", row_group_size=150)
        monkeypatch.setattr(parquet_pieces, "PIECE_CELLS", 1)
        model = fitted(tmp_path / "d.parquet", ["y", "z"], **options)
    elif source == "partial_fit":
        model = fitted(X[:350], Y[:350], **options).partial_fit(X[350:], Y[350:])
    else:
        model = fitted(X, Y, **options)
    if source == "folder":
        model.save(tmp_path / "m")
        model = raykern.load(tmp_path / "m")
    moved = Y.copy()
    moved[[300, 305], 0] = CLEAN[300], np.nan
    with pytest.raises(ValueError, match="target '?[0y]'? is missing in other rows"):
        model.refit(moved)
    assert_allclose(model.refit(2 * Y).predict(X[:300]), 2 * Y[:300], atol=0.1)
    with pytest.raises(ValueError, match="other rows"):
        model.refit(moved)


def test_an_older_model_keeps_its_units_and_takes_missing_targets():
    model = raykern.load(Path(__file__).parents[1] / "fixtures/format-7/units")
    rows = pd.DataFrame({"area": ["41.5 m2", "66"], "floor": [0.2, -0.4]})
    assert_array_equal(model.predict(rows), model.predict(rows.assign(area=[41.5, 66])))
    Y = np.vstack([np.full((60, 2), 3.0), [[3, np.nan], [np.nan, 3]]])
    assert_allclose(model.partial_fit(rows, Y[60:]).refit(Y).predict(rows), 3, atol=1e-6)
    with pytest.raises(ValueError, match="other rows"):
        model.refit(Y[::-1])


def test_a_model_that_recorded_no_checksums_checks_the_counts_in_refit():
    model = raykern.load(Path(__file__).parents[1] / "fixtures/format-5/groups")
    counts = [own.model.n_rows for own in model._result.fits]
    Y = np.where(np.arange(max(counts))[:, None] < counts, 3.0, np.nan)
    assert_allclose(model.refit(Y).predict(Z[:, :2]), 3, atol=1e-6)
    with pytest.raises(ValueError, match="same missing values"):
        model.refit(Y[1:])


@accuracy
def test_each_target_is_as_good_as_alone_with_a_learnt_metric_too():
    model = fitted(X, np.column_stack([CLEAN, NOISY, 5 - 2 * CLEAN]), scaling="auto")
    assert model.target_groups_ == [[0, 2], [1]]
    for found, y, truth in zip(model.predict(Z).T, (CLEAN, NOISY), (TRUTH, Z[:, 1])):
        assert rmse(found, truth) < 1.1 * rmse(fitted(X, y, scaling="auto").predict(Z), truth)
