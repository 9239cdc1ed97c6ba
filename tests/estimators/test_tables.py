import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raykern
from raykern import ConditionalSampler, MultiscaleClassifier, MultiscaleRegressor, Sampler
from raykern.kernels import Matern
from tests.support import rmse, shops

FRAME, PRICE = shops(400)
NEW, NEW_PRICE = shops(100, seed=1)
QUICK = {"kernel": Matern(1.5, 8.0), "alpha": 1e-3, "scaling": "standard", "random_state": 0}


@pytest.fixture(scope="module")
def model():
    return MultiscaleRegressor(random_state=0).fit(FRAME.assign(price=PRICE), "price")


def test_every_kind_of_column_counts(model):
    assert rmse(model.predict(NEW), NEW_PRICE) < 0.03 * NEW_PRICE.std()


def test_columns_match_by_name_in_any_container_and_after_loading(model, tmp_path):
    expected = model.predict(NEW)
    model.save(tmp_path)
    shuffled = NEW[NEW.columns[::-1]].assign(extra=[[1]] * 100).rename(columns=str.title)
    typed = NEW.astype({"town": "category", "staff": "Int64", "late": "boolean"})
    for rows in shuffled, typed, pa.table(NEW), NEW.astype(str), NEW.to_numpy():
        assert_allclose(raykern.load(tmp_path).predict(rows), expected, atol=1e-9)
    assert_allclose(model.predict(NEW[7:8]), expected[7:8], atol=1e-7)
    with pytest.raises(ValueError, match="no column 'town', 'late'"):
        model.predict(NEW.drop(columns=["town", "late"]))


def test_an_unseen_level_or_gap_gets_a_typical_value(model):
    middling = model.predict(NEW.assign(town="Köln, Süd"))
    for unseen in "Atlantis", None:
        assert_allclose(model.predict(NEW.assign(town=unseen)), middling)
    typical = model.predict(NEW.assign(area=FRAME.area.median()))
    assert_allclose(model.predict(NEW.assign(area=None)), typical, atol=0.01)


def test_gradients_are_by_column(model):
    slopes = model.gradient(NEW)
    moved = model.predict(NEW.assign(area=NEW.area + 1)) - model.predict(
        NEW.assign(area=NEW.area - 1)
    )
    assert_allclose(slopes[:, 0], moved / 2, rtol=0.01)
    assert_array_equal(np.isnan(slopes[0]), [False, True, False, True, False])


def test_a_length_scale_for_each_column_covers_its_levels():
    model = MultiscaleRegressor(Matern(1.5, [3, 1e9, 3, 3, 3]), 0.1, "standard").fit(FRAME, PRICE)
    assert_allclose(model.predict(NEW.assign(town="Zürich")), model.predict(NEW), atol=1e-6)


def test_rows_without_a_target_and_identifiers_are_left_out_aloud():
    keyed = FRAME.assign(shop_id=np.arange(400), name=[f"shop {i}" for i in range(400)])
    with pytest.warns(UserWarning) as caught:
        model = MultiscaleRegressor(**QUICK).fit(keyed, np.where(keyed.index < 7, np.nan, PRICE))
    assert "7 of 400 rows" in str(caught[0].message)
    assert "'shop_id', 'name'" in str(caught[1].message)
    expected = MultiscaleRegressor(**QUICK).fit(FRAME[7:], PRICE[7:]).predict(NEW)
    assert_allclose(model.predict(NEW), expected)


def test_a_counter_that_is_no_identifier_is_a_feature():
    frame = pd.DataFrame({"step": np.arange(50), "other": 0.0})
    model = MultiscaleRegressor().fit(frame, np.sin(frame.step / 9))
    assert rmse(model.predict(frame), np.sin(frame.step / 9)) < 0.01


def many_levels(n, seed):
    rng = np.random.default_rng(seed)
    level, x = rng.integers(1000, size=n), rng.uniform(-1, 1, n)
    truth = np.random.default_rng(0).normal(size=1000)[level] + x
    frame = pd.DataFrame({"seller": [f"s{i}" for i in level], "x": x})
    return frame.assign(junk=[f"j{i}" for i in rng.integers(2000, size=n)]), truth


def test_thousands_of_levels_help_and_do_not_leak():
    (frame, truth), (new, new_truth) = many_levels(4000, 1), many_levels(1000, 2)
    noisy = truth + np.random.default_rng(3).normal(0, 0.5, 4000)
    model = MultiscaleRegressor(random_state=0).fit(frame, noisy)
    assert rmse(model.predict(new), new_truth) < 0.45  # it is 1 without the sellers
    assert model.validation_["rmse"] > 0.5


def test_alpha_zero_interpolates_through_many_levels():
    frame = pd.DataFrame({"level": np.repeat(np.arange(60), 2).astype(str), "x": [0, 1] * 60})
    frame["level"], y = "l" + frame.level, [0, 1, 1, 0] * 30  # every level has the same mean
    assert_allclose(MultiscaleRegressor(alpha=0).fit(frame, y).predict(frame), y, atol=1e-7)


def test_parquet_gives_the_model_that_the_frame_gives(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 50)
    frame = FRAME.assign(
        street=[f"street {i % 40}" for i in range(400)],
        dear=np.where((FRAME.index // 100 == 1) | (FRAME.index % 9 == 0), None, PRICE > 5),
    )
    frame.to_parquet(tmp_path / "shops.parquet", row_group_size=50)
    found = []
    for data in frame, tmp_path / "shops.parquet":
        with pytest.warns(UserWarning, match="134 of 400 rows"):
            model = MultiscaleClassifier(**QUICK, n_clusters=3).fit(data, "dear")
        found.append(model.predict_proba(data))
    assert_allclose(*found, atol=1e-6)
    assert_array_equal(model.classes_, [False, True])


def test_partial_fit_takes_tables():
    model = MultiscaleRegressor(**QUICK).fit(FRAME[:40], PRICE[:40])
    before = rmse(model.predict(NEW), NEW_PRICE)
    model.partial_fit(FRAME[40:].assign(price=PRICE[40:]), "price")
    assert rmse(model.predict(NEW), NEW_PRICE) < before / 2


def test_a_stray_word_in_a_frame_is_named():
    spoilt = FRAME.astype({"area": object})
    spoilt.loc[33, "area"] = "large"
    with pytest.raises(ValueError, match="row 33, column 'area': 'large'"):
        MultiscaleRegressor().fit(spoilt, PRICE)


def test_samples_have_the_tables_levels_dates_and_gaps(tmp_path):
    frame = FRAME.assign(price=PRICE, street=pd.Categorical(np.argsort(np.argsort(PRICE)) // 8))
    sampler = Sampler(random_state=0).fit(frame)
    sampler.save(tmp_path)
    drawn = raykern.load(tmp_path).sample(2000)
    assert list(drawn) == list(frame)
    assert (drawn.late.dtype, drawn.town.dtype, drawn.opened.dtype.kind) == (bool, "category", "M")
    assert set(drawn.street) == set(frame.street)
    assert np.corrcoef(drawn.street.astype(int), drawn.price)[0, 1] > 0.95
    assert abs(drawn.staff.isna().mean() - frame.staff.isna().mean()) < 0.04
    for town, rows in frame.groupby("town"):
        assert abs(np.mean(drawn.town == town) - len(rows) / 400) < 0.04
        assert abs(drawn.price[drawn.town == town].mean() - rows.price.mean()) < 0.3
    again = sampler.decode(sampler.encode(frame))
    assert_array_equal(again.town, frame.town)
    assert_allclose(again.area, frame.area, rtol=1e-6)


def test_conditional_samples_have_levels_too():
    sampler = ConditionalSampler(random_state=0).fit(PRICE, FRAME)
    assert np.mean(sampler.sample(3.0, 200).town == "Zürich") > 0.8
    assert np.mean(sampler.sample(7.0, 200).town == "=Lyon") > 0.8
    assert_array_equal(sampler.decode(PRICE, sampler.encode(PRICE, FRAME)).late, FRAME.late)


def test_spellings_of_one_level_are_merged_aloud():
    messy = FRAME.copy()
    messy.loc[FRAME.index[FRAME.town == "Zürich"][1:3], "town"] = ["ZÜRICH ", "Zu\u0308rich"]
    with pytest.warns(UserWarning, match="'ZÜRICH' is read as 'Zürich'"):
        found = MultiscaleRegressor(**QUICK).fit(messy, PRICE).predict(NEW)
    assert_allclose(found, MultiscaleRegressor(**QUICK).fit(FRAME, PRICE).predict(NEW))


def test_pandas_own_types():
    frame = FRAME.assign(
        band=pd.cut(FRAME.area, 3), month=FRAME.opened.dt.to_period("M"), age=FRAME.opened.diff()
    )
    model = MultiscaleRegressor(**QUICK).fit(frame, PRICE)
    assert [column.kind for column in model._result.inputs.schema.columns[-3:]] == [
        "category",
        "date",
        "number",
    ]
    again = frame.astype({"band": str, "month": str})
    assert_allclose(model.predict(again), model.predict(frame))
