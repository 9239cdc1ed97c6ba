"""Cells that mean something else than they seem to: local times, codes and fill values."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from tests.support import fixed, rmse, wave

rng = np.random.default_rng(0)
HOURS = pd.to_timedelta(rng.integers(2 * 365 * 24, size=900), "h")
TIMES = (pd.Timestamp("2022", tz="UTC") + HOURS).tz_convert("Europe/Berlin")
OPEN = 1.0 * ((TIMES.hour >= 9) & (TIMES.hour < 18))


@pytest.mark.parametrize("spelling", [lambda t: t, lambda t: t.astype(str)], ids=["typed", "text"])
def test_the_day_follows_the_local_clock(spelling, tmp_path):
    def frame(times):
        return pd.DataFrame({"at": spelling(times)})

    wall = frame(TIMES.tz_localize(None))
    expected = fixed().fit(wall, OPEN).predict(wall)
    fixed().fit(frame(TIMES), OPEN).save(tmp_path)
    model = raykern.load(tmp_path)
    with warnings.catch_warnings(action="error"):
        assert_allclose(zoned := model.predict(frame(TIMES)), expected, atol=2e-3)
        assert_allclose(model.predict(frame(TIMES.tz_convert("Asia/Tokyo"))), zoned)
        assert_allclose(model.predict(frame(TIMES[:3].tz_convert("UTC"))), zoned[:3])
    for count in 3, len(wall):
        with pytest.warns(UserWarning, match="without a zone"):
            assert_allclose(model.predict(wall[:count]), zoned[:count], atol=2e-3)


@pytest.mark.parametrize("kind", [int, float, str])
def test_eight_digits_may_be_a_date(kind):
    days, y = pd.DataFrame({"day": TIMES.tz_localize(None).normalize()}), 1.0 * TIMES.dayofweek
    compact = days.day.dt.strftime("%Y%m%d").astype(kind).to_frame()
    with pytest.warns(UserWarning, match="read as dates"):
        model = fixed().fit(compact, y)
    for asked in compact, days, compact[:2], compact.astype(float).astype(str):
        assert_allclose(model.predict(asked), fixed().fit(days, y).predict(days)[: len(asked)])
    amounts = pd.DataFrame({"price": 20230101 + np.arange(900)})
    assert fixed().fit(amounts, y)._result.inputs.schema.columns[0].kind == "number"


@pytest.mark.parametrize(
    "codes",
    [10**18 + np.arange(4), (10**18 + np.arange(4)).astype(str), ["02116", "2116", "10115", "501"]],
    ids=["long", "long text", "postcodes"],
)
def test_codes_are_labels_as_written(codes):
    frame, y = pd.DataFrame({"code": np.tile(codes, 30)}), np.tile([5.0, 1, 7, 2], 30)
    with pytest.warns(UserWarning, match="read as categories"):
        model = fixed().fit(frame, y)
    assert rmse(model.predict(frame), y) < 0.01
    assert set(model._result.inputs.schema.columns[0].levels) == set(map(str, codes))


def test_times_in_nanoseconds_stay_numbers():
    frame = pd.DataFrame({"at": np.tile(TIMES[:20].as_unit("ns").asi8, 3)})
    assert fixed().fit(frame, OPEN[:60])._result.inputs.schema.columns[0].kind == "number"


def test_a_fill_value_is_named_with_each_of_its_columns():
    X, y = wave(400, 4)
    frame = pd.DataFrame(X * [3, 700, 500, 1] + [3, 1300, 500, 0], columns=list("abcd"))
    frame = frame.assign(y=y + 2)
    for name in "abcy":
        frame.loc[rng.random(400) < 0.2, name] = -200
    names = "the target 'y', column 'a', column 'b', column 'c'"
    with pytest.warns(UserWarning, match=f"value -200 .* in {names}\\. .*--na-values=-200"):
        fixed().fit(frame, "y")


@pytest.mark.parametrize("seed", range(4))
def test_a_long_tail_is_not_called_wild_but_a_slip_beyond_it_is(seed):
    rng, (X, _) = np.random.default_rng(seed), wave(900)
    y = rng.pareto(1.1, 900) * (rng.random(900) < 0.5)
    with warnings.catch_warnings(record=True, action="always") as said:
        fixed().fit(X, y)
    assert not any("Huber" in str(warning.message) for warning in said)
    with pytest.warns(UserWarning, match="Huber's loss.*predicts too little"):
        fixed().fit(X, np.append(y[1:], 1e5 * y.max()))
