"""Spreads that follow a condition, independent rows, times of day, and codes."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from raykern import ConditionalSampler, Sampler


@pytest.mark.parametrize("seed", range(4))
def test_the_spread_follows_its_condition_to_the_edge(seed, tmp_path):
    rng = np.random.default_rng(seed)
    v = rng.lognormal(0, 0.3 + seed / 10, 2000)
    ConditionalSampler(random_state=seed).fit(v, v * rng.normal(size=2000)).save(tmp_path)
    sampler, wanted = raykern.load(tmp_path), [0.5, 1.5, 2, 2.5]
    assert_allclose([sampler.sample(at, 3000).std() for at in wanted], wanted, rtol=0.15)


@pytest.mark.parametrize("latent_dim", [None, 1])
def test_independent_rows_add_up_as_a_path_does(latent_dim):
    steps = np.random.default_rng(0).normal(size=(1000, 1)) * [1, 2]
    sampler = Sampler(latent_dim, random_state=0).fit(steps)
    ends = [
        [sampler.sample(250, independent=way)[:, 0].sum() for _ in range(60)]
        for way in (True, False)
    ]
    assert 12 < np.std(ends[0]) < 20 and np.std(ends[1]) < 4
    with pytest.raises(ValueError, match="independent must be True or False"):
        sampler.sample(3, independent="yes")


def test_the_command_draws_independent_rows(command):
    pd.DataFrame({"z": np.random.default_rng(0).normal(size=90)}).to_csv("z.csv", index=False)
    even, free = (
        pd.read_csv(io.StringIO(command("sample", "z.csv", "--rows", 4096, *flag)[1])).z
        for flag in ([], ["--independent"])
    )
    assert not even.equals(free) and abs(even.std() - free.std()) < 0.1


def office_hours(zone, n=1500):
    rng = np.random.default_rng(0)
    hours, days = rng.uniform(9, 17, n), rng.choice(pd.bdate_range("2023", "2025"), n)
    when = (days + pd.to_timedelta(hours, "h")).round("s").tz_localize(zone)
    degrees = (20 - (hours - 14) ** 2 / 2 + rng.normal(size=n)).round(1)
    done = when + pd.to_timedelta(rng.integers(5, 20, n), "min")
    return pd.DataFrame({"when": when, "degrees": degrees, "done": done})


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("given", [None, "when", "degrees"])
def test_times_keep_their_hours_and_what_follows_the_hour(zone, given, tmp_path):
    frame = office_hours(zone)
    frame.loc[::50, "when"] = pd.NaT
    model = ConditionalSampler(random_state=0) if given else Sampler(random_state=0)
    model.fit(*[[given]] * bool(given), frame).save(tmp_path)
    drawn = raykern.load(tmp_path).sample(*([frame[[given]]] if given else []), 1500).dropna()
    when = drawn.when.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else drawn.when
    hours, minutes = when.dt.hour + when.dt.minute / 60, (drawn.done - drawn.when).dt.seconds / 60
    assert (hours.between(9, 17) & (when.dt.day_of_week < 5)).mean() > 0.99
    assert (drawn.degrees - 20 + (hours - 14) ** 2 / 2).std() < 1.4
    assert (drawn.done > drawn.when).all() and minutes.between(5, 25).mean() > 0.95


def test_sales_follow_the_weekday():
    days = pd.date_range("2020", periods=900)
    sales = 10 * (days.day_of_week == 5) + np.random.default_rng(0).normal(size=900)
    drawn = Sampler(random_state=0).fit(pd.DataFrame({"day": days, "sales": sales})).sample(900)
    assert (drawn.sales - 10 * (drawn.day.dt.day_of_week == 5)).std() < 1.3


def shops(n=300):
    rng = np.random.default_rng(0)
    codes = {"zip": rng.choice(["02116", "00501", "10001"], n), "shop": rng.choice([3, 40, 77], n)}
    return pd.DataFrame(codes | {"size": rng.normal(size=n), "note": rng.random(n)})


def test_codes_stay_as_written_and_columns_can_be_named(tmp_path):
    frame = shops()
    with pytest.warns(UserWarning, match="looks like a code"):
        Sampler(categorical="shop", ignore=["note"], random_state=0).fit(frame).save(tmp_path)
    drawn = raykern.load(tmp_path).sample(200)
    assert list(drawn) == ["zip", "shop", "size"] and drawn.shop.dtype == "category"
    assert (set(drawn.zip), set(drawn.shop)) == (set(frame.zip), set(frame.shop))
    by_position = Sampler(categorical=0, ignore=-1).fit(frame.iloc[:, 1:].to_numpy()).sample(50)
    assert by_position.shape == (50, 2) and set(by_position.iloc[:, 0]) == {3, 40, 77}
    with pytest.raises(ValueError, match="'shoe'"):
        Sampler(ignore="shoe").fit(frame)


@pytest.mark.parametrize("is_named", [False, True])
def test_a_condition_can_be_called_a_label(is_named):
    frame = shops().drop(columns="zip")
    sampler = ConditionalSampler(categorical="shop", ignore="note", random_state=0)
    sampler.fit(*((["shop"], frame) if is_named else (frame[["shop", "note"]], frame[["size"]])))
    assert sampler.sample({"shop": 40}, 5).shape == (5, 1 + is_named)
    with pytest.raises(ValueError, match="'41' is not among"):
        sampler.sample({"shop": 41}, 5)


def test_floats_that_are_called_labels_are_known_again():
    X = shops().shop.astype(float)
    sampler = ConditionalSampler(categorical="shop", random_state=0).fit(X, shops()[["size"]])
    assert sampler.sample(X, 7).shape == sampler.sample(40, 7).shape == (7, 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_spread_that_jumps_keeps_its_edges(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 1, 1500)
    y = rng.normal(size=1500) * np.where(x > 0.53, 5, 0.5)
    sampler = ConditionalSampler(random_state=0).fit(x, y)
    assert_allclose([sampler.sample(at, 3000).std() for at in (0, 1)], [0.5, 5], rtol=0.3)


def test_dates_that_follow_others_and_few_dates_keep_their_hours():
    rng, when = np.random.default_rng(0), office_hours(None).when
    left = when.dt.normalize() + pd.to_timedelta(
        rng.uniform(6, 8, 1500) + 24 * rng.integers(1, 3, 1500), "h"
    )
    stays = pd.DataFrame({"when": when, "left": left.dt.round("s")})
    meter = pd.DataFrame({"when": when, "meter": when.rank().round(-1)})
    ended = pd.DataFrame({"when": when.where(rng.random(1500) < 0.8, pd.Timestamp("2200"))})
    for frame in stays, meter, ended, meter[:90]:
        drawn = Sampler(random_state=0).fit(frame).sample(1000).query("when < '2100'")
        assert (drawn.when.dt.hour.between(8, 17) & (drawn.when.dt.day_of_week < 5)).mean() > 0.98
        assert "left" not in drawn or drawn.left.dt.hour.between(5, 8).mean() > 0.98
