"""Tables whose columns say less, or more, than they seem to."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.columns.schema import Schema
from raykern.data.training import content_ids
from raykern.files.frames import as_table
from raykern.models.model import Outputs
from raykern.serving.json_body import instance_rows
from tests.support import cover, fixed, over_seeds, rmse, small_and_large

QUICK = {"kernel": "matern32", "scaling": "standard"}


def with_useless_codes(n, rng):
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"])
    labels = frame.a + frame.b + rng.logistic(size=n) > 2.7
    return frame.assign(code=[f"c{k}" for k in rng.integers(400, size=n)]), labels.to_numpy()


@over_seeds
@small_and_large("options", QUICK, {})
@pytest.mark.parametrize("source", ["memory", "parquet"])
def test_oversampled_copies_neither_leak_nor_flatter(source, options, seed, tmp_path):
    rng = np.random.default_rng(seed)
    (frame, labels), (queries, truth) = with_useless_codes(2000, rng), with_useless_codes(4000, rng)
    rows = frame.assign(y=labels).iloc[rng.permutation(np.arange(2000).repeat(1 + 6 * labels))]
    rows.to_parquet(tmp_path / "rows.parquet", index=False)
    X = rows if source == "memory" else tmp_path / "rows.parquet"
    model = MultiscaleClassifier(**options, random_state=seed).fit(X, "y")
    found = roc_auc_score(truth, model.predict_proba(queries)[:, 1])
    assert found > roc_auc_score(truth, queries.a + queries.b) - 0.03
    assert abs(model.validation_["auc"] - found) < 0.07


@over_seeds
def test_std_admits_a_column_that_is_missing_only_in_queries(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["main", "other"])
    y = (3 * frame.main + frame.other + rng.normal(0, 0.1, 1200)).to_numpy()
    fixed().fit(frame[:600], y[:600]).save(tmp_path)
    model, queries = raykern.load(tmp_path), frame[600:].assign(main=np.nan)
    with pytest.warns(UserWarning, match="'main' has a missing value that the fit did not see"):
        mean, std = model.predict(queries, return_std=True)
        assert_allclose(model.predict(queries[:1], return_std=True), [mean[:1], std[:1]])
        assert_allclose(
            model.predict(queries.assign(main=frame.main[:600].median())), mean, atol=0.1
        )
    assert 0.88 < cover(mean, std, y[600:]) < 0.99
    served = instance_rows(json.loads(queries[:1].to_json(orient="records")), model._result, 10)
    assert_allclose(model._result.answers(served.coordinates, Outputs(std=True))["std"], std[:1])


@over_seeds
@pytest.mark.parametrize("known", [20, 60])
def test_std_at_a_new_level_holds_the_spread_between_levels(known, seed):
    rng = np.random.default_rng(seed)
    effects, shops = (
        rng.normal(0, 3, known + 200),
        np.r_[np.arange(1200) % known, known : known + 200],
    )
    frame = pd.DataFrame({"x": rng.random(1400), "shop": [f"s{k}" for k in shops]})
    effects[:known] *= 3 / effects[:known].std()  # so that the known ones are a fair sample
    y = effects[shops] + np.sin(3 * frame.x.to_numpy()) + rng.normal(0, 0.1, 1400)
    model = MultiscaleRegressor(**QUICK, random_state=seed).fit(frame[:1200], y[:1200])
    with pytest.warns(UserWarning, match="'shop' has a level that the fit did not see"):
        mean, std = model.predict(frame, return_std=True)
    assert_allclose(std[1200:].mean(), effects[:known].std(), rtol=0.3)
    assert cover(mean[1200:], std[1200:], y[1200:]) > 0.8
    assert std[:1200].mean() < 0.4


@pytest.mark.parametrize("source", ["memory", "parquet"])
def test_an_ordered_category_is_as_good_as_its_codes(source, tmp_path):
    rng = np.random.default_rng(0)
    codes, names = rng.integers(60, size=500), rng.permutation([f"g{k}" for k in range(60)])
    codes[:300][codes[:300] == 30] = 31  # so only queries have that level
    plain = pd.DataFrame({"grade": codes, "x": rng.random(500)})
    plain["y"] = np.sin(codes / 6) * plain.x + rng.normal(0, 0.1, 500)
    graded = plain.assign(grade=pd.Categorical.from_codes(codes, names, ordered=True))
    graded[:300].to_parquet(tmp_path / "rows.parquet")
    fixed().fit(graded[:300] if source == "memory" else tmp_path / "rows.parquet", "y").save(
        tmp_path / "m"
    )
    found = raykern.load(tmp_path / "m").predict(graded[300:].astype({"grade": str}))
    assert_allclose(found, fixed().fit(plain[:300], "y").predict(plain[300:]), atol=1e-9)


def test_an_ordered_category_tells_a_missing_value_from_its_middle():
    sizes = pd.Categorical(["S", "M", None, "L"] * 20, ["S", "M", "L"], ordered=True)
    frame, y = pd.DataFrame({"size": sizes}), np.tile([1.0, 2, 9, 3], 20)
    assert rmse(fixed().fit(frame, y).predict(frame), y) < 0.05


def test_the_folds_of_copies_do_not_follow_the_rounding_of_the_level_means():
    frame, labels = with_useless_codes(500, np.random.default_rng(0))
    table, kinds = as_table(frame), {"a": "number", "b": "number", "code": "category"}
    schemas = [
        Schema.fitted(table, kinds, y[:, None])
        for y in (1.0 * labels, labels + 1e-12 * frame.a.to_numpy())
    ]
    assert not np.array_equal(*(schema(table) for schema in schemas))
    assert np.array_equal(*(content_ids(schema, table) for schema in schemas))
