"""Trees and further kernels, averaged with the first."""

import pickle
import subprocess
import sys
import warnings

import lightgbm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import log_loss

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from raykern.models.boosting import forest_of, trees_of
from tests.support import accuracy, cover, over_seeds, rmse, small_and_large, wave

QUICK = {"kernel": "matern32", "scaling": "standard", "effort": "fast"}


def steps(n, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 3))
    return X, 5 * (X[:, 0] > 0.4) + 3 * (X[:, 1] > 0.7) + X[:, 2] + rng.normal(0, noise, n)


(X, y), (Z, truth) = steps(900), steps(2000, 1)


@pytest.fixture(scope="module")
def fitted():
    return MultiscaleRegressor("matern32", scaling="standard", random_state=0).fit(X, y)


@pytest.fixture
def model(fitted):
    return pickle.loads(pickle.dumps(fitted))


@pytest.fixture(scope="module")
def kernel(fitted):
    return clone(fitted).set_params(trees=False).fit(X, y)


@pytest.mark.parametrize("classes", [0, 2, 4])
@pytest.mark.parametrize("extra_trees, leaves", [(False, 64), (True, 24)])
def test_the_compiled_loop_gives_the_librarys_answers(classes, extra_trees, leaves):
    options = {"objective": "l2", "verbose": -1, "extra_trees": extra_trees, "num_threads": 1}
    options |= {"num_leaves": leaves, "min_data_in_leaf": 2}
    if classes:
        options |= {"objective": "multiclass", "num_class": classes}
    rows, labels = (X - 0.5).round(1), (y // 2 % classes if classes else y)
    booster = lightgbm.train(options, lightgbm.Dataset(rows, labels), 12)
    trees, count = trees_of(booster.model_to_string()), classes or 1
    forest = forest_of(np.zeros(count), np.empty((3, 0)), trees, np.arange(len(trees)) % count)
    sizes = np.abs(forest.thresholds)  # LightGBM reads its own ±1e-35 as zero
    at_splits = forest.thresholds[(sizes > 1e-30) & (sizes < np.inf), None] * np.ones(3)
    for queries in rows, np.vstack([Z - 0.5, rows]), Z[:1].astype(np.float32), at_splits:
        assert_allclose(forest(queries).ravel(), booster.predict(queries, raw_score=True).ravel())
    assert np.array_equal(forest(rows[:40]), [forest(row[None])[0] for row in rows[:40]])


def test_a_tree_without_a_split_adds_its_one_leaf():
    stump = (np.zeros(3), np.array([0.5, np.inf, np.inf]), np.array([1, 1, 2])), np.arange(3.0)
    leaf = (np.zeros(1), np.array([np.inf]), np.zeros(1)), np.array([10.0])
    forest = forest_of(np.zeros(1), np.empty((1, 0)), [leaf, stump, leaf], np.zeros(3))
    assert forest(np.array([[0.0], [1.0]])).tolist() == [[21], [22]]


@over_seeds
def test_trees_find_the_steps_that_a_kernel_blurs_and_std_is_the_averages(seed):
    (X, y), (Z, truth) = steps(1500, seed), steps(20_000, seed + 9)
    model = MultiscaleRegressor("matern32", scaling="standard", random_state=seed).fit(X, y)
    mean, std = model.predict(Z, return_std=True)
    assert model.members_.get("kernel", 0) < 0.5
    assert sum(model.members_.values()) == pytest.approx(1)
    assert_allclose(cover(mean, std, truth), 0.95, atol=0.03)
    assert np.median(std) < 0.16
    assert_allclose(model.predict(Z), mean)


@accuracy
def test_on_steps_the_default_is_as_good_as_lightgbm():
    """Two or three rows at a step hold most of either's error, so one draw says little."""
    (Z, truth), errors = steps(20_000, 99), []
    for seed in range(10):
        models = (
            MultiscaleRegressor(random_state=seed),
            lightgbm.LGBMRegressor(verbose=-1, n_jobs=1),
        )
        errors.append([rmse(model.fit(*steps(1500, seed)).predict(Z), truth) for model in models])
    assert np.less_equal(*np.mean(errors, axis=0))


@over_seeds
@small_and_large("noise", 0.3, 0.0, 0.05, 1.0)
def test_a_smooth_target_ends_as_one_kernel(noise, seed):
    model = MultiscaleRegressor(random_state=seed).fit(*wave(1000, noise=noise, seed=seed))
    assert model.members_ == {"kernel": 1.0}


@pytest.mark.parametrize("options", [{"alpha": 0}, {"kernel": Matern()}, {"loss": "huber"}])
def test_options_that_ask_for_a_kernel_get_no_trees(options):
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "Huber")
        assert MultiscaleRegressor(**QUICK | options).fit(X, y).members_ == {"kernel": 1.0}
    with pytest.warns(UserWarning, match="there are no trees"):
        model = MultiscaleRegressor(**QUICK | options, trees=True).fit(X, y)
    assert model.members_ == {"kernel": 1.0}


def test_trees_takes_three_values():
    with pytest.raises(ValueError, match="trees must be 'auto', True or False; got 100"):
        MultiscaleRegressor(trees=100).fit(X, y)


def test_gradients_bounds_and_settings_are_the_kernels(model, kernel):
    assert "kernel" not in model.members_ or len(model.members_) > 1
    assert (model.kernel_, model.alpha_) == (kernel.kernel_, kernel.alpha_)
    for name in "gradient", "error_bound":
        with pytest.warns(UserWarning, match="trees=False") as caught:
            assert_allclose(getattr(model, name)(Z[:9]), getattr(kernel, name)(Z[:9]), rtol=1e-6)
        assert len(caught) == 1


def test_draws_are_centred_on_the_prediction(model):
    draws, mean = model.sample_y(Z[:40], 400, random_state=0), model.predict(Z[:40])
    assert np.abs((draws.mean(axis=1) - mean) / draws.std(axis=1)).max() < 0.25


def test_refit_is_the_kernels(model, kernel):
    expected = pickle.loads(pickle.dumps(kernel)).refit(X[:, 2] ** 2).predict(Z)
    assert_allclose(model.refit(X[:, 2] ** 2).predict(Z), expected, atol=1e-7)
    assert model.members_ == {"kernel": 1.0}


def test_trees_fade_as_like_rows_come_and_leave_for_unlike_ones(model, kernel):
    kernel, before = pickle.loads(pickle.dumps(kernel)), 1 - model.members_.get("kernel", 0)
    for each in model, kernel:
        each.partial_fit(*steps(100, 2))
    assert 1 - model.members_["kernel"] == pytest.approx(0.9 * before)
    assert rmse(model.predict(Z), truth) < rmse(kernel.predict(Z), truth)
    with pytest.warns(UserWarning, match="left the model"):
        for each in model, kernel:
            each.partial_fit(Z[:50] + 1, -truth[:50])
    assert_allclose(model.predict(Z + 0.5), kernel.predict(Z + 0.5), atol=1e-6)


def test_a_saved_model_predicts_without_the_library(model, tmp_path):
    model.save(tmp_path)
    again = raykern.load(tmp_path)
    assert (again.members_, again.validation_) == (model.members_, model.validation_)
    assert_allclose(again.predict(Z, return_std=True), model.predict(Z, return_std=True))
    code = "import sys; sys.modules['lightgbm'] = None; import raykern; "
    code += f"print(raykern.load({str(tmp_path)!r}).predict([[0.5, 0.5, 0.5]])[0])"
    assert float(subprocess.check_output([sys.executable, "-c", code])) == pytest.approx(
        5.5, abs=0.2
    )


def test_a_row_does_not_depend_on_its_batch(model):
    assert_allclose([model.predict(row[None])[0] for row in Z[:40]], model.predict(Z)[:40])


@over_seeds
@pytest.mark.parametrize("edges", [[4], [2, 4.5, 7]], ids=["two", "four"])
def test_probabilities_gain_and_their_score_is_foretold(edges, seed):
    (X, y), (Z, truth) = steps(1500, seed, 1.0), steps(5000, seed + 9, 1.0)
    labels, truth = np.digitize(y, edges), np.digitize(truth, edges)
    model, kernel = (
        MultiscaleClassifier(**QUICK, trees=trees, random_state=seed).fit(X, labels)
        for trees in ("auto", False)
    )
    chances = model.predict_proba(Z)
    assert log_loss(truth, chances) < 0.97 * log_loss(truth, kernel.predict_proba(Z))
    assert_allclose(model.validation_["log_loss"], log_loss(truth, chances), atol=0.05)
    assert_array_equal(model.predict(Z), chances.argmax(axis=1))


def test_a_class_of_one_row_harms_no_other():
    labels = np.where(np.arange(len(y)) == 5, 2, y > 4)
    model = MultiscaleClassifier(**QUICK, random_state=0).fit(X, labels)
    assert "trees" in model.members_ and model.score(Z, truth > 4) > 0.98


def test_weights_reach_the_trees():
    both, weights = np.vstack([X, Z[:900]]), np.repeat([1000, 1], len(X))
    model = MultiscaleRegressor(**QUICK, random_state=0).fit(both, np.r_[y, -truth[:900]], weights)
    assert "trees" in model.members_ and np.median(np.abs(model.predict(Z) - truth)) < 0.15


def test_trees_cannot_win_by_knowing_a_group():
    rng, groups = np.random.default_rng(0), np.arange(len(X)) % 90
    rows, effects = np.column_stack([X, rng.random(90)[groups]]), rng.normal(0, 1, 90)[groups]
    model = MultiscaleRegressor(**QUICK, random_state=0).fit(rows, y + effects, groups=groups)
    assert model.validation_["held_out"] == "groups" and model.validation_["rmse"] > 0.85


def test_each_group_of_targets_has_its_own_members():
    rng = np.random.default_rng(0)
    Y = np.column_stack([y, np.where(X[:, 0] < 0.9, np.sin(3 * X[:, 2]), np.nan), -y])
    Y[:, 2] += rng.normal(0, 0.01, len(y))
    model = MultiscaleRegressor(**QUICK, random_state=0).fit(X, Y)
    errors = np.abs(model.predict(Z) - np.column_stack([truth, np.sin(3 * Z[:, 2]), -truth]))
    assert model.target_groups_ == [[0, 2], [1]] and "trees" in model.members_
    assert np.all(np.median(errors, axis=0) < [0.1, 0.002, 0.1])


@pytest.mark.parametrize("backend", ["local", pytest.param("ray", marks=pytest.mark.cluster)])
def test_files_give_the_model_of_their_rows(backend, fitted, tmp_path, request, monkeypatch):
    if backend == "ray":
        request.getfixturevalue("ray")
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 200)
    path = tmp_path / "rows.parquet"
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_parquet(path, row_group_size=200)
    with clone(fitted).set_params(backend=backend).fit(path, "y") as model:
        assert model.members_ == pytest.approx(fitted.members_)
        assert_allclose(model.predict(path), fitted.predict(X), atol=1e-6)


def test_trees_on_a_sample_of_files_are_weighed_on_any_of_their_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 500)
    monkeypatch.setattr("raykern.multiscale.plan.SAMPLE_ROWS", 1000)
    path, (X, y) = tmp_path / "rows.parquet", steps(3000, noise=0.5)
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_parquet(path, row_group_size=500)
    model = MultiscaleRegressor(**QUICK, random_state=0).fit(path, "y")
    assert "trees" in model.members_ and model.validation_["n_rows"] > 1500
    found = model.predict(pd.DataFrame(Z, columns=list("abc")))
    assert_allclose(model.validation_["rmse"], rmse(found, steps(2000, 1, 0.5)[1]), rtol=0.1)


def test_the_command_reports_the_members_and_can_refuse_trees(command):
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_csv("d.csv", index=False)
    fit = "fit", "d.csv", "--target", "y", "--out", "m", "--kernel=matern32", "--scaling=standard"
    code, out, _ = command(*fit)
    assert (code, "trees" in out, "held-out rmse" in out) == (0, True, True)
    assert command("inspect", "m", "--plot", "effects.png")[0] == 0
    assert "training rows" in "".join(command("evaluate", "m", "d.csv")[1:])
    assert command("predict", "m", "d.csv", "--std")[0] == 0
    assert "trees" not in command(*fit, "--trees", "false")[1]
    assert command(*fit, "--trees", "9")[0] == 2


def test_a_resumed_fit_tries_the_same_further_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.tuning.comparison.gains", lambda *_: True)
    monkeypatch.setattr("raykern.models.members._Members._needed", lambda _, tried: tried)
    monkeypatch.setattr("raykern.models.members.gains", lambda *_: True)
    model = MultiscaleRegressor(effort="best", checkpoint=tmp_path, random_state=0)
    first = model.fit(X[:250], y[:250])._result.model.members
    expected = model.predict(Z)
    assert [member.name for member in first][3:] == [
        "kernel on trees",
        "second kernel",
        "third kernel",
    ]
    monkeypatch.setattr("raykern.tuning.choosing.Comparison.best_companion", lambda *_: None)
    again = model.fit(X[:250], y[:250])._result.model.members
    assert_allclose([m.weight for m in again], [m.weight for m in first], atol=1e-6)
    assert_allclose(model.predict(Z), expected, atol=1e-6)


def test_without_the_library_a_fit_warns_and_is_the_kernels(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.warns(UserWarning, match="needs OpenMP"):
        assert MultiscaleRegressor(**QUICK).fit(X, y).members_ == {"kernel": 1.0}


@pytest.mark.parametrize("seed", [1, 5, 6])
def test_a_noisy_line_on_few_rows_keeps_one_kernel(seed):
    X, _ = wave(700)
    y = X[:, 1] + np.random.default_rng(seed).normal(0, 1, len(X))
    model = MultiscaleRegressor(scaling="standard", random_state=0).fit(X, y)
    assert model.members_ == {"kernel": 1.0}
