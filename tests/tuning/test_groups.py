"""Rows that come in groups, of which new ones are asked for."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import cover, over_seeds, rmse, small_and_large

QUICK = {"kernel": Matern(1.5, 0.3), "alpha": 0.01, "scaling": "standard", "random_state": 0}


def subjects(count, repeats, seed, jitter=0.01):
    rng = np.random.default_rng(seed)
    ids = np.arange(count).repeat(repeats)
    X = rng.uniform(-1, 1, (count, 5))[ids] + rng.normal(0, jitter, (len(ids), 5))
    effects = rng.normal(0, 0.7, count)[ids] + rng.normal(0, 0.1, len(ids))
    return X, 2 * np.sin(3 * X[:, 0]) + 2 * X[:, 1] ** 2 + X[:, 2] + effects, ids


@over_seeds
@small_and_large("named, repeats", (False, 5), (False, 11), (True, 11))
def test_new_subjects_are_predicted_as_from_one_row_each_and_known_ones_far_better(
    seed, named, repeats
):
    (X, y, ids), (Z, truth, _) = subjects(400, repeats, seed), subjects(3000, 1, 9)
    later = np.arange(len(X)) % repeats == 0
    model = MultiscaleRegressor(random_state=seed)
    model.fit(X[~later], y[~later], groups=ids[~later] if named else None)
    once = MultiscaleRegressor(random_state=seed).fit(X[later], y[later])
    mean, std = model.predict(Z, return_std=True)
    assert rmse(mean, truth) <= 1.03 * rmse(once.predict(Z), truth)  # seeds differ by as much
    assert cover(mean, std, truth) >= 0.9
    assert model.validation_["held_out"] == "groups"
    assert_allclose(model.validation_["rmse"], rmse(mean, truth), rtol=0.12)
    assert rmse(model.predict(X[later]), y[later]) < 0.15


@pytest.fixture(scope="module")
def frame():
    """The rows of a subject are equal, so only its name tells that they belong together."""
    X, y, ids = subjects(150, 6, 0, jitter=0)
    return pd.DataFrame(X).add_prefix("x").assign(y=y, who=[f"s{i}" for i in ids])


def test_groups_as_labels_or_a_column_of_a_table_or_of_parquet_give_one_score(frame, tmp_path):
    X, (Z, truth, _) = frame.iloc[:, :5], subjects(2000, 1, 9)
    frame.to_parquet(path := tmp_path / "d.parquet")
    plain = MultiscaleRegressor(**QUICK).fit(X, frame.y)
    models = [
        MultiscaleRegressor(**QUICK, **more).fit(rows, y, groups=groups)
        for rows, y, groups, more in [
            (X.to_numpy(), frame.y, frame.who, {}),
            (frame, "y", "who", {}),
            *[(path, "y", "who", {"checkpoint": tmp_path / "c"})] * 2,  # the second resumes
        ]
    ]
    scores = [model.validation_["rmse"] for model in models]
    assert_allclose(scores, scores[0])
    assert_allclose(scores[0], rmse(models[0].predict(Z), truth), rtol=0.15)
    assert plain.validation_["held_out"] == "rows" and plain.validation_["rmse"] < scores[0] / 5
    with pytest.raises(ValueError, match="made from other"):
        MultiscaleRegressor(**QUICK, checkpoint=tmp_path / "c").fit(path, "y")


def test_a_classifier_is_scored_on_new_groups_and_rows_without_a_label_drop_theirs(frame):
    luck = frame.who.map(dict(zip(frame.who, np.random.default_rng(0).choice(["a", "b"], 900))))
    with pytest.warns(UserWarning, match="nothing was learnt|no target"):
        model = MultiscaleClassifier(**QUICK)
        model.fit(frame.iloc[:, :5], luck.mask(frame.index < 9), groups=frame.who)
    assert model.validation_["accuracy"] < 0.65


def test_the_command_holds_out_groups_and_does_not_learn_from_their_column(frame, command):
    frame.to_csv("d.csv", index=False)
    words = "fit", "d.csv", "--target", "y", "--out", "m", "--scaling", "standard"
    code, out, _ = command(*words, "--groups", "who")
    assert code == 0 and out.splitlines()[2].startswith("leave-groups-out rmse")
    assert raykern.load("m").n_features_in_ == 5
    code, _, err = command(*words, "--groups", "whom")
    assert code == 2 and "whom" in err


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros(900), "in one group"),
        (np.arange(5), r"900 rows and groups has shape \(5,\)"),
        (np.append(np.arange(899), np.nan), "no label at row 899"),
        ("who", "X is not a table"),
    ],
)
def test_bad_groups_are_refused(frame, groups, message):
    with pytest.raises(ValueError, match=message):
        MultiscaleRegressor().fit(frame.iloc[:, :5].to_numpy(), frame.y, groups=groups)


def test_a_splitters_groups_need_no_request_when_metadata_is_routed(frame):
    X, model, cv = frame.iloc[:, :5], MultiscaleRegressor(**QUICK), GroupKFold(2)
    expected = cross_val_score(model, X, frame.y, cv=cv, groups=frame.who)
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(model, X, frame.y, cv=cv, params={"groups": frame.who})
    assert_allclose(found, expected)


def test_refit_says_that_it_no_longer_holds_out_groups():
    X, y, ids = subjects(100, 5, 0)
    model = MultiscaleRegressor(**QUICK).fit(X, y, groups=ids)
    with pytest.warns(UserWarning, match="too hopeful for new groups"):
        assert model.refit(2 * y).validation_["held_out"] == "rows"
