import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from tests.support import wave

GIVEN = {"kernel": Matern(2.5, 3.0), "alpha": 0.01, "scaling": "standard", "random_state": 0}


def stores(n=300):
    """A code that only looks like a number, and a column that leaks the target."""
    rng = np.random.default_rng(0)
    code, size = rng.integers(8, size=n), rng.random(n)
    y = rng.normal(size=8)[code] + size
    return pd.DataFrame({"code": code, "leak": y, "size": size}), y


def expected_answers():
    frame, y = stores()
    typed = frame[["code", "size"]].astype({"code": "category"})
    return MultiscaleRegressor(**GIVEN).fit(typed, y).predict(typed)


@pytest.mark.parametrize(
    ("categorical", "ignore"),
    [("code", "leak"), ([0], [-2]), (pd.Index(["code"]), np.array([1])), ({"code"}, 1)],
    ids=["names", "positions", "arrays", "others"],
)
def test_the_options_do_what_a_type_and_a_drop_do(categorical, ignore, tmp_path):
    frame, y = stores()
    model = MultiscaleRegressor(**GIVEN, categorical=categorical, ignore=ignore).fit(frame, y)
    model.save(tmp_path)
    for fitted in model, raykern.load(tmp_path), pickle.loads(pickle.dumps(model)):
        assert_allclose(fitted.predict(frame.drop(columns="leak")), expected_answers(), atol=1e-9)
        assert list(fitted.feature_names_in_) == ["code", "leak", "size"]
        assert fitted.feature_importances_[1] == 0
    assert_allclose(clone(raykern.load(tmp_path)).fit(frame, y).predict(frame), expected_answers())


def test_an_array_keeps_its_width_and_may_have_nan_only_where_it_is_ignored():
    frame, y = stores()
    X = frame.assign(leak=np.nan).to_numpy(copy=True)
    model = MultiscaleRegressor(**GIVEN, categorical=[0], ignore=[1]).fit(X, y)
    assert_allclose(model.predict(X), expected_answers(), atol=1e-9)
    assert_allclose(model.predict([[int(X[0, 0]), 0, X[0, 2]]]), expected_answers()[:1])
    X[7, 2] = np.nan
    for call in model.predict, lambda X: model.fit(X, y):
        with pytest.raises(ValueError, match="NaN at row 7, column 2"):
            call(X)


def test_parquet_takes_the_options_by_name(tmp_path):
    frame, y = stores()
    frame.assign(y=y).to_parquet(tmp_path / "data.parquet")
    model = MultiscaleRegressor(**GIVEN, categorical="code", ignore=["leak"])
    assert_allclose(model.fit(tmp_path / "data.parquet", "y").predict(frame), expected_answers())
    with pytest.raises(ValueError, match="ignore takes the names of columns; got 1"):
        model.set_params(ignore=1).fit(tmp_path / "data.parquet", "y")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"ignore": "lead"}, "no column 'lead'. Did you mean 'leak'"),
        ({"categorical": "town"}, "no column 'town'"),
        ({"categorical": [3]}, "categorical has the position 3, in 3 columns"),
        ({"categorical": [True, False, False]}, "names or positions of columns; got True"),
        ({"ignore": [0, 1, 2]}, "no column to learn from.*ignored"),
    ],
)
def test_a_wrong_column_is_named(option, message):
    with pytest.raises(ValueError, match=message):
        MultiscaleRegressor(**option).fit(*stores(30))


def test_importances_are_the_shares_of_a_sum_and_select_features():
    X = np.random.default_rng(0).normal(size=(600, 4))
    y = 2 * X[:, 0] + X[:, 2]
    model = MultiscaleRegressor(**GIVEN).fit(X, y)
    assert_allclose(model.feature_importances_, [0.8, 0, 0.2, 0], atol=0.04)
    chosen = SelectFromModel(MultiscaleClassifier(**GIVEN), threshold=0.1).fit(X, y > 0)
    assert chosen.get_support().tolist() == [True, False, True, False]


def test_importances_that_were_not_measured_are_absent_and_say_why():
    X, y = wave(50)
    assert not hasattr(MultiscaleRegressor(), "feature_importances_")
    model = MultiscaleRegressor(**GIVEN).fit(X, y)
    assert model.feature_importances_.shape == (3,)
    with pytest.raises(AttributeError, match="refit drops it"):
        _ = model.refit(-y).feature_importances_


def test_a_released_pickle_gets_the_defaults_of_newer_options():
    model = joblib.load(Path(__file__).parents[1] / "fixtures/pickles-2/classifier.pkl")
    options = clone(model).get_params()
    assert (options["categorical"], options["ignore"], options["verbose"]) == (None, None, False)


def test_positions_count_the_inputs_as_importances_do():
    frame, y = stores()
    table = pd.concat([pd.DataFrame({"y": y}), frame], axis=1)
    model = MultiscaleRegressor(**GIVEN, categorical=0, ignore=1).fit(table, "y")
    assert_allclose(model.predict(frame), expected_answers(), atol=1e-9)
