import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import raykern
from raykern import Chain, KernelRegressor, MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Gaussian, Matern
from raykern.linalg.cpu import CpuPoints
from raykern.models.backfitting import held_out_last
from tests.support import reference_gram, rmse, shops


def given(**options):
    return MultiscaleRegressor(Matern(2.5, 2.0), 0.01, "standard", random_state=0, **options)


def additive(n, seed=0, noise=0.05):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, 4))
    y = np.sin(4 * X[:, 0] * X[:, 1]) + np.cos(3 * X[:, 2] + 4 * X[:, 3] ** 2)
    return X, y + noise * rng.standard_normal(n)


X, y = additive(400)
FRAME = pd.DataFrame(X, columns=list("abcd"))


HELD_OUT = {
    "check_sample_weight_equivalence_on_dense_data": "held-out rows decide when the sweeps end"
}


@parametrize_with_checks(
    [Chain([("first", given(), [0]), ("all", given(), None)])],
    expected_failed_checks=lambda _: HELD_OUT,
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "weights", [None, np.where(X[:, 0] > 0, 3.0, 0.02)], ids=["plain", "weighted"]
)
def test_sweeps_approach_kernel_ridge_with_the_sum_of_the_kernels(weights):
    stage, Z = MultiscaleRegressor(Gaussian(0.4), 0.3, None, coarse=None), additive(200, 1)[0]

    def gram(A):
        return sum(reference_gram("gaussian", A[:, at], X[:, at], 0.4) for at in ([0, 1], [2, 3]))

    ridges = 0.3 / (np.ones(len(X)) if weights is None else weights)
    exact = gram(Z) @ np.linalg.solve(gram(X) + np.diag(ridges), y)
    found = Chain([("ab", stage, [0, 1]), ("cd", stage, [2, 3])]).fit(X, y, weights).predict(Z)
    assert rmse(found, exact) < 0.04 * y.std()


def test_weights_reach_another_regressor_or_are_refused():
    weights = np.random.default_rng(0).lognormal(2, 2, len(X))
    found = Chain([("line", LinearRegression(), None)]).fit(X, y, weights).predict(X)
    assert_allclose(found, LinearRegression().fit(X, y, weights).predict(X))
    with pytest.raises(ValueError, match="'near' takes no sample_weight"):
        Chain([("near", KNeighborsRegressor(), None)]).fit(X, y, weights)


def test_tuned_stages_beat_one_model_on_a_sum_and_know_their_error():
    (X, y), (Z, truth) = additive(700), additive(2000, 1, 0)
    stage = MultiscaleRegressor("matern52", scaling="standard", random_state=0)
    chain = Chain([("ab", stage, [0, 1]), ("cd", stage, [2, 3])]).fit(X, y)
    error = rmse(chain.predict(Z), truth)
    assert error < rmse(clone(stage).fit(X, y).predict(Z), truth) / 3
    assert chain.validation_["rmse"] == pytest.approx(np.hypot(error, 0.05), rel=0.2)


def test_sweeps_between_tunings_make_no_factor(monkeypatch):
    made, cholesky = [], CpuPoints.cholesky
    monkeypatch.setattr(CpuPoints, "cholesky", lambda *a: made.append(1) or cholesky(*a))
    monkeypatch.setattr("raykern.models.backfitting.MOST_TUNINGS", 1)
    chain = Chain([("ab", given(), [0, 1]), ("cd", given(), [2, 3])]).fit(X, y)
    assert len(made) <= 4  # the second two only if the last sweep was undone
    assert chain.score(X, y) > 0.9


def test_a_chain_in_a_chain_is_the_same_sum_and_is_saved(tmp_path):
    last = KernelRegressor(Gaussian(), 0.1, n_centers=20, random_state=0)
    inner = Chain([("x", given(n_clusters=2), ["d", "c"]), ("y", last, [0])])
    nested = Chain([("ab", given(), ["a", "b"]), ("rest", inner, ["c", "d"])])
    flat = Chain([("1", given(), [0, 1]), ("2", given(n_clusters=2), [3, 2]), ("3", last, 2)])
    Y = np.column_stack([y, -y])
    expected = flat.fit(X, Y).predict(X)
    nested.fit(FRAME, Y).save(tmp_path / "model")
    loaded = raykern.load(tmp_path / "model", "local")
    for chain in nested, loaded, pickle.loads(pickle.dumps(nested)), clone(loaded).fit(FRAME, Y):
        assert_allclose(chain.predict(FRAME[list("dcba")]), expected, atol=1e-8)
        assert_allclose(chain.validation_["rmse"], flat.validation_["rmse"])
    assert loaded.get_params()["rest__x__backend"] == "local"
    FRAME.to_parquet(tmp_path / "new.parquet")
    loaded.predict_parquet(tmp_path / "new.parquet", tmp_path / "out.parquet")
    assert_allclose(pd.read_parquet(tmp_path / "out.parquet"), expected, atol=1e-8)


@pytest.mark.parametrize("first", [given(), LinearRegression()], ids=["ours", "theirs"])
def test_another_regressor_gets_its_columns_as_they_came_and_only_pickles(first, tmp_path):
    frame = FRAME.assign(town=np.resize(["Bern", "Thun", "Biel"], len(X)))
    truth = 2 * frame.a + frame.town.map({"Bern": 0, "Thun": 5, "Biel": 1})
    towns = make_pipeline(OneHotEncoder(), LinearRegression())
    chain = Chain([("a", first, "a"), ("town", towns, "town")])
    with pytest.warns(UserWarning, match="Left out 1 of 400"):
        chain.fit(frame.assign(y=truth.mask(frame.index == 3)), "y")
    assert_allclose(
        pickle.loads(pickle.dumps(chain)).predict(frame[["town", "a"]]), truth, atol=0.1
    )
    with pytest.raises(ValueError, match="'town' is not one of raykern's.*can be pickled"):
        chain.save(tmp_path)


def test_whole_groups_are_held_out():
    rows, noise = np.repeat(X, 4, axis=0), np.repeat(np.random.default_rng(1).random(400), 4)
    stage = MultiscaleRegressor(Matern(0.5, 0.3), 1e-3, "standard")
    chain = Chain([("ab", stage, [0, 1]), ("cd", stage, [2, 3])])
    assert chain.fit(rows, noise).validation_["r2"] > 0.9
    with pytest.warns(UserWarning, match="nothing was learnt"):
        scores = chain.fit(rows, noise, groups=np.arange(1600) // 4).validation_
    assert (scores["held_out"], scores["n_rows"]) == ("groups", 240)


def test_a_search_reaches_a_stages_options_and_a_far_cell_is_named():
    chain = Chain([("ab", given(), ["a", "b"]), ("cd", given(), ["c", "d"])])
    search = GridSearchCV(chain, {"cd__alpha": [1e4, 0.01]}, cv=2).fit(FRAME, y)
    assert search.best_params_ == {"cd__alpha": 0.01}
    with pytest.warns(UserWarning, match="Column 'd' has -9999"):
        search.predict(FRAME.assign(d=-9999))


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([], "at least one"),
        ([("a", given())], r"\(name, regressor, columns\)"),
        ([("a", given(), None)] * 2, "'a' must be unique"),
        ([("a", MultiscaleClassifier(), None)], "'a' is a classifier"),
        ([("a", given(), ["y"])], "without its targets, has no column 'y'"),
        ([("a", given(), [])], "'a' has no columns"),
        ([("a", given(), [4])], "'a' has the position 4"),
        ([("a", given(), "a"), ("b", given(ignore="b"), "b")], "'b' has no column to learn from"),
    ],
)
def test_a_wrong_stage_is_named(stages, message):
    with pytest.raises(ValueError, match=message):
        Chain(stages).fit(FRAME.assign(y=y), "y")


def test_the_command_fits_shows_predicts_and_scores_a_chain(command):
    frame, price = shops(200)
    frame.assign(price=price).to_csv("d.csv", index=False)
    fit = (
        "fit",
        "d.csv",
        "--target",
        "price",
        "--out",
        "m",
        "--scaling",
        "standard",
        "--kernel=matern52",
    )
    code, out, _ = command(
        *fit, "--stage", "area,town", "--stage", "late,opened", "--stage", "staff"
    )
    assert (code, "held-out rmse" in out, "stage 1: 'area', 'town'" in out) == (0, True, True)
    found = pd.read_csv(io.StringIO(command("predict", "m", "d.csv")[1])).prediction
    assert_allclose(found, raykern.load("m").predict(frame), atol=1e-6)
    assert rmse(found, price) < 0.05
    assert command("evaluate", "m", "d.csv")[0] == 0
    code, _, err = command("predict", "m", "d.csv", "--std")
    assert (code, "Chain has no standard deviations" in err) == (2, True)


def test_another_regressor_never_takes_the_target_for_a_column():
    frame = pd.DataFrame({"y": 2 * X[:, 0], "a": X[:, 0], "b": X[:, 1]})
    chain = Chain([("l", LinearRegression(), [0]), ("k", given(), [1])]).fit(X[:, :2], frame.y)
    assert_allclose(chain.predict(frame), frame.y, atol=1e-6)


def test_an_array_may_hold_whatever_its_stages_take():
    holed = np.where(np.arange(4) == 3, np.where(X > 0.5, np.nan, X), X)
    trees = "trees", HistGradientBoostingRegressor(max_iter=30), [2, 3]
    assert Chain([("ab", given(), [0, 1]), trees]).fit(holed, y).score(holed, y) > 0.7
    assert Chain([trees]).fit(holed, y).score(holed, y) > 0.4
    with pytest.raises(ValueError, match="NaN at row .*, column 3"):
        Chain([("cd", given(), [2, 3])]).fit(holed, y)
    mixed = np.array([[town, code] for town in ("Bern", "Thun") for code in (1, 2, 3)] * 9, object)
    codes = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LinearRegression())
    chain = Chain([("town", given(categorical=0), 0), ("code", codes, 1)])
    chain.fit(mixed, 1.0 * mixed[:, 1].astype(int))
    assert_allclose(chain.predict([["Bern", 3]]), 3, atol=0.02)


def test_an_option_of_one_stage_leaves_another_with_the_same_regressor():
    stage = given()
    options = Chain([("a", stage, 0), ("b", stage, 1)]).set_params(a__alpha=5).get_params()
    assert (options["a__alpha"], options["b__alpha"], stage.alpha) == (5, 0.01, 0.01)


def test_a_large_group_is_never_the_one_held_out_and_two_groups_do():
    for large in range(5):
        assert held_out_last(100, np.append(np.arange(5), np.full(95, large)))[1] == 96
    chain = Chain([("ab", given(), [0, 1])]).fit(X, y, groups=np.arange(400) < 300)
    assert chain.validation_["n_rows"] == 100


def test_the_command_counts_a_numpy_files_columns_as_the_file_does(command):
    code = np.arange(400) % 3
    np.save("d.npy", np.column_stack([truth := (code == 1) + X[:, 0], X[:, 1], code, X[:, 0]]))
    fit = "fit", "d.npy", "--target", 0, "--out", "m", "--scaling", "standard", "--alpha", 0.01
    out = command(*fit, "--features", "3,2", "--categorical", 2, "--stage", 2, "--stage", 3)[1]
    assert "(3 levels)" in out
    found = command("predict", "m", "d.npy", "--features", "3,2")[1]
    assert rmse(pd.read_csv(io.StringIO(found)).prediction, truth) < 0.05
