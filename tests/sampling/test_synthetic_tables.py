import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import ks_2samp
from sklearn.datasets import load_iris

import raykern
from jobs.benchmarks.synthetic_scores import nearer, sequential_cart
from raykern import ConditionalSampler, Sampler
from tests.support import over_seeds, seeds, small_and_large


def stays(n, seed=0):
    rng = np.random.default_rng(seed)
    ward = rng.choice(["general", "heart", "burns"], n, p=[0.75, 0.22, 0.03])
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D")
    nights, age = rng.geometric(np.where(ward == "burns", 0.05, 0.3)) - 1, rng.integers(18, 90, n)
    return pd.DataFrame(
        {
            "ward": ward,
            "start": start,
            "end": start + pd.to_timedelta(nights, "D"),
            "age": age,
            "is_retired": age >= 65,
            "falls": rng.poisson(2, n) * (rng.random(n) < 0.2),
            "bill": ((1 + nights) * rng.lognormal(6, 0.2, n)).round(2),
            "weight": np.where(rng.random(n) < 0.15, np.nan, rng.normal(75, 12, n).round(1)),
            "dose": 25 * rng.integers(1, 40, n),
            "is_private": rng.random(n) < 0.07,
        }
    )


STAYS = stays(1500)


def assert_possible(drawn):
    assert list(drawn) == list(STAYS)
    for name in "start", "end", "age", "falls", "bill", "weight", "dose":
        assert drawn[name].dropna().between(STAYS[name].min(), STAYS[name].max()).all(), name
        assert drawn[name].dtype.kind == STAYS[name].dtype.kind
    assert drawn.bill.round(2).equals(drawn.bill)
    assert drawn.weight.round(1).equals(drawn.weight)
    assert not (drawn.dose % 25).any()
    assert (drawn.end.dt.normalize() == drawn.end).all()
    assert (drawn.end >= drawn.start).all()
    assert (drawn.is_retired == (drawn.age >= 65)).all()


@pytest.mark.parametrize("conditions", [None, ["ward", "age"], ["is_retired", "end"], ["weight"]])
def test_columns_keep_their_kinds_shares_and_relations(conditions, tmp_path):
    if conditions is None:
        Sampler(random_state=0).fit(STAYS).save(tmp_path)
        drawn = raykern.load(tmp_path).sample(6000)
    else:
        ConditionalSampler(random_state=0).fit(conditions, STAYS).save(tmp_path)
        drawn = raykern.load(tmp_path).sample(STAYS, 6000)
        own = [
            frame[conditions][:1500].astype(STAYS[conditions].dtypes) for frame in (drawn, STAYS)
        ]
        pd.testing.assert_frame_equal(*own)
    assert_possible(drawn)
    for share in (
        lambda f: f.ward == "burns",
        lambda f: f.is_private,
        lambda f: f.falls == 0,
        lambda f: f.weight.isna(),
    ):
        assert abs(share(drawn).mean() - share(STAYS).mean()) < 0.012
    ours, real = (f.assign(nights=(f.end - f.start).dt.days) for f in (drawn, STAYS))
    assert ks_2samp(ours.nights, real.nights).statistic < 0.06
    assert_allclose(*(f.bill[f.ward == "burns"].median() for f in (ours, real)), rtol=0.3)
    assert ours.nights.corr(ours.bill, "spearman") > 0.7


def test_decoded_samples_keep_the_rules_too():
    assert_possible(Sampler(3, random_state=0).fit(STAYS).sample(2000))
    sampler = ConditionalSampler(3, random_state=0).fit(STAYS[["ward"]], STAYS)
    assert_possible(sampler.sample("heart", 2000))


@small_and_large("width", 3, 40)
def test_samples_lie_no_nearer_to_fitted_rows_than_to_others(width, tmp_path):
    fitted, others = map(pd.DataFrame, np.random.default_rng(0).normal(size=(2, 300, width)))
    fitted.columns = others.columns = list(map(str, range(width)))

    def share(rows):
        return nearer(pd.DataFrame(rows, columns=fitted.columns), fitted, others)

    assert share(fitted.to_numpy() + 1e-3) > 0.99  # the measure sees a copy that was moved
    for sampler, data, x in (
        (Sampler(random_state=0), [fitted], []),
        (ConditionalSampler(random_state=0), [["a"] * 300, fitted], ["a"]),
    ):
        sampler.fit(*data).save(tmp_path)
        for each in sampler, raykern.load(tmp_path), pickle.loads(pickle.dumps(sampler)):
            for seed in None, 0:
                assert share(each.sample(*x, 300, random_state=seed)) < 0.64


def test_a_mixed_table_is_copied_less_than_by_small_leaves():
    others, sampler = stays(1500, 1), Sampler(random_state=0).fit(STAYS)
    ours = [nearer(sampler.sample(1500, random_state=seed), STAYS, others) for seed in range(3)]
    trees = [nearer(sequential_cart(STAYS, 1500, seed), STAYS, others) for seed in range(3)]
    assert max(ours) < 0.56
    assert np.mean(trees) > np.mean(ours) + 0.06  # the gap is 0.1, and each share varies by 0.015


@pytest.mark.parametrize(("width", "latent_dim"), [(2, None), (20, None), (12, 6), (140, None)])
def test_conditional_samples_keep_their_spread(width, latent_dim):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 1000)
    Y = 3 * x[:, None] + rng.normal(size=(1000, width))
    drawn = ConditionalSampler(latent_dim, random_state=0).fit(x, Y).sample(1.0, 2000)
    assert abs(drawn.mean() - 3) < 0.15
    assert abs(drawn.std(axis=0).mean() - 1) < 0.1


def test_dates_keep_their_calendar_and_resolution():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "month": pd.date_range("2000-01-01", periods=300, freq="MS"),
            "close": rng.permutation(pd.date_range("1990-01-01", periods=300, freq="ME")),
            "trade": rng.choice(pd.bdate_range("2015", "2020"), 300),
            "hour": pd.Timestamp("2024") + pd.to_timedelta(rng.integers(9000, size=300), "h"),
            "tick": pd.Timestamp("2024") + pd.to_timedelta(rng.integers(900, size=300), "ms"),
        }
    )
    drawn = Sampler(random_state=0).fit(frame).sample(1000)
    assert (drawn.month.dt.is_month_start & drawn.close.dt.is_month_end).all()
    assert drawn.trade.dt.day_of_week.max() == 4
    assert (drawn.hour.dt.floor("h") == drawn.hour).all()
    assert (drawn.tick.dt.floor("ms") == drawn.tick).all()
    assert drawn.tick.nunique() > 200


def test_nested_levels_totals_and_strict_orders_are_kept():
    rng = np.random.default_rng(0)
    town, (a, b), low = (
        rng.integers(120, size=900),
        rng.poisson(2, (2, 900)),
        rng.integers(50, size=900),
    )
    frame = pd.DataFrame(
        {"town": [f"t{t}" for t in town], "state": [f"s{t % 30}" for t in town], "a": a, "b": b}
    ).assign(total=a + b, low=low, high=low + rng.geometric(0.6, 900), people=1000 + 37 * town)
    drawn = Sampler(random_state=0).fit(frame).sample(3000)
    places = [set(map(tuple, f[["town", "state", "people"]].to_numpy())) for f in (drawn, frame)]
    assert places[0] <= places[1]
    assert np.mean(drawn.total == drawn.a + drawn.b) > 0.99
    assert (drawn.high > drawn.low).all()


def test_a_condition_far_out_keeps_an_order_and_makes_no_impossible_value():
    frame = STAYS[["start", "end", "age", "falls"]].assign(falls=STAYS.falls * 3)
    sampler = ConditionalSampler(random_state=0).fit(["start", "age"], frame)
    drawn = sampler.sample({"start": "2030-01-01", "age": 1}, 100)
    assert (drawn.end >= drawn.start).all()
    assert drawn.falls.min() == 0


def test_a_numbered_identifier_is_left_out():
    with pytest.warns(UserWarning, match="identifiers.*'id'"):
        sampler = Sampler(random_state=0).fit(STAYS[:200].assign(id=range(1000, 1200)))
    assert list(sampler.sample(3)) == list(STAYS)


def test_columns_that_only_share_a_name_with_a_condition_are_drawn():
    today = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 2)), columns=["a", "b"])
    tomorrow = today + np.random.default_rng(1).normal(size=(400, 2))
    drawn = ConditionalSampler(random_state=0).fit(today, tomorrow).sample([0, 0], 500)
    assert_allclose(drawn.std(axis=0), 1, atol=0.15)


def test_named_conditions_decode_to_the_whole_table_and_wrong_names_are_refused():
    frame = STAYS[["age", "ward", "bill"]][:200]
    sampler = ConditionalSampler(random_state=0).fit("ward", frame)
    again = sampler.decode(frame.ward, sampler.encode(frame.ward, frame))
    assert (list(again), list(again.ward)) == (list(frame), list(frame.ward))
    assert_allclose(again.bill, frame.bill, rtol=1e-6)
    with pytest.raises(ValueError, match="no column 'wart'. Did you mean 'ward'"):
        ConditionalSampler().fit(["wart"], frame)
    with pytest.raises(ValueError, match="none to sample"):
        ConditionalSampler().fit(list(frame), frame)


@given(seeds, st.integers(1, 60), st.sampled_from([1e-9, 1.0, 1e12]), st.integers(0, 3))
def test_any_small_table_is_sampled_within_its_ranges(seed, n, unit, decimals):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_t(1, (n, 3)).round(decimals) * unit, columns=list("abc"))
    frame = frame.assign(d=7.5, e=np.where(np.arange(n) % 3 == 1, np.nan, frame.a.abs()))
    drawn = Sampler(random_state=seed).fit(frame).sample(50)
    assert not np.isnan(drawn[:, :4]).any()
    assert not np.any((drawn < frame.min().to_numpy()) | (drawn > frame.max().to_numpy()))


def report(text):
    return dict(line.split(": ", 1) for line in text.splitlines() if ": " in line)


def test_the_command_reports_quality_plots_and_saves_every_row(command, tmp_path):
    STAYS[:800].assign(id=range(800)).to_csv("d.csv", index=False)
    words = "sample", "d.csv", "--rows", 900, "--out", "s.csv", "--plot", "p.png", "--save", "m"
    code, out, err = command(*words)
    assert (code, report(out)["held-out rows"]) == (0, "160")
    assert float(report(out)["classifier's AUC"][:4]) < 0.7
    assert abs(float(report(out)["nearer to fitted rows"][:4]) - 0.5) < 0.12
    assert (err.count("identifiers"), "copies" in err) == (1, False)
    assert_possible(pd.read_csv("s.csv", parse_dates=["start", "end"]))
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert "rows: 800" in command("inspect", "m")[1]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_command_takes_any_column_as_a_condition(command, suffix):
    getattr(STAYS[:500], f"to_{suffix}")(f"d.{suffix}", index=False)
    fixed = ["is_private=true", "falls=2", "start=2023-05-05", "weight=NA", "ward=heart"]
    words = [word for pair in fixed for word in ("--given", pair)]
    code, out, err = command("sample", f"d.{suffix}", "--rows", 200, *words, "--save", "m")
    drawn = pd.read_csv(io.StringIO(out), parse_dates=["start", "end"])
    assert_possible(drawn)
    assert (code, set(drawn.falls), set(drawn.is_private), drawn.weight.count()) == (
        0,
        {2},
        {True},
        0,
    )
    assert "classifier's AUC" in report(err)
    assert raykern.load("m")._result.target_names == list(STAYS)


def test_the_command_warns_of_copies_and_says_when_it_cannot_judge(command):
    np.save("d.npy", Y := np.random.default_rng(0).normal(size=(500, 6)))
    code, out, err = command("sample", "d.npy", "--rows", 500, "--latent-dim", 1)
    drawn = np.loadtxt(io.StringIO(out), delimiter=",", skiprows=1)
    assert np.median(cdist(drawn, Y).min(axis=1)) < np.median(np.sort(cdist(Y, Y))[:, 1])
    assert "near copies" in err
    assert "near copies" not in command("sample", "d.npy", "--rows", 500)[2]
    np.save("few.npy", Y[:30])
    assert "too few rows" in command("sample", "few.npy", "--rows", 5)[2]


@over_seeds
def test_a_level_that_stands_apart_stays_apart(seed):
    iris = load_iris(as_frame=True)
    flowers = iris.data.assign(species=iris.target_names[iris.target])
    drawn = Sampler(random_state=seed).fit(flowers).sample(3000)
    assert ((drawn["petal length (cm)"] < 2.5) == (drawn.species == "setosa")).all()


def test_whole_numbers_beyond_a_floats_digits_are_sampled():
    ticks = 1_700_000_000 * 10**9 + np.random.default_rng(0).integers(10**15, size=50)
    drawn = Sampler(random_state=0).fit(pd.DataFrame({"ns": ticks, "x": range(50)})).sample(20)
    assert np.all((0.999 * ticks.min() < drawn[:, 0]) & (drawn[:, 0] < 1.001 * ticks.max()))
