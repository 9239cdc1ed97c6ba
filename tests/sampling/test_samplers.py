import io
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from scipy.stats import ks_2samp

import raykern
from jobs.benchmarks.sampling import two_modes
from raykern import ConditionalSampler, Sampler
from raykern.transport.smoothing import roughness_matrix, smoothest_order
from tests.support import clouds, reference_gram, small_and_large


def skewed(n, seed=0):
    a, b, c = np.random.default_rng(seed).normal(size=(3, n))
    return np.column_stack([1000 * np.exp(a / 2), a + b / 2, np.sign(c) + c / 4])


@pytest.mark.parametrize(("n", "latent_dim"), [(700, None), (700, 1), (1500, 2), (700, 4)])
def test_training_rows_decode_exactly_and_new_ones_follow_the_data(n, latent_dim, tmp_path):
    Y = skewed(n)
    sampler = Sampler(latent_dim, random_state=0).fit(Y)
    latents, drawn = sampler.encode(Y), sampler.sample(2000)
    assert latents.shape == (n, latent_dim or 3)
    assert_allclose(sampler.decode(latents), Y, atol=1e-4)
    assert ks_2samp(drawn, skewed(5000, 1)).statistic.max() < 0.1
    assert cdist(drawn, Y).min() > 0
    assert not np.array_equal(drawn, sampler.sample(2000))
    sampler.save(tmp_path)
    assert_allclose(
        raykern.load(tmp_path).sample(5, random_state=1), sampler.sample(5, random_state=1)
    )


def test_roughness_is_the_squared_gradient_and_no_swap_lowers_the_result():
    X, Y = clouds(25, 2)[0], clouds(25, 3)[1]
    distances = cdist(X, X) + 9 * np.eye(25)
    points = X / (4 * distances.min(axis=1).mean())
    Z = np.vstack([points, (points + points[distances.argmin(axis=1)]) / 2])
    coef = np.linalg.solve(
        reference_gram("matern32", points, points) + 1e-3 * np.eye(25), Y - Y.mean(0)
    )
    slopes = [
        (
            reference_gram("matern32", Z + step, points)
            - reference_gram("matern32", Z - step, points)
        )
        @ coef
        / 2e-6
        for step in 1e-6 * np.eye(2)
    ]
    A, best = roughness_matrix(X), Y[smoothest_order(X, Y)]
    assert_allclose(np.vdot(A, Y @ Y.T), np.sum(np.square(slopes)), rtol=1e-5)
    for i, j in zip(*np.triu_indices(25, 1)):
        other = best.copy()
        other[[i, j]] = best[[j, i]]
        assert np.vdot(A, other @ other.T) > np.vdot(A, best @ best.T) - 1e-6


@pytest.mark.parametrize("x_latent_dim", [None, 1])
def test_two_modes_and_a_varying_spread(x_latent_dim):
    sampler = ConditionalSampler(x_latent_dim=x_latent_dim, random_state=0).fit(*two_modes(3000))
    for x in 0.3, 1.0, 1.7:
        z = (sampler.sample(x, 1000)[:, 0] - np.sin(2 * x)) / (1 + x)
        assert max(abs(z.mean()), abs(z.std() - 1.02), np.mean(np.abs(z) < 0.4)) < 0.15


def test_labels_wide_rows_several_values_and_editing(tmp_path):
    rng = np.random.default_rng(0)
    labels, pattern = rng.choice(["low", "high"], 300), rng.normal(size=(3, 2000))
    Y = np.column_stack([8 * (labels == "high"), rng.normal(size=(300, 2))]) @ pattern
    ConditionalSampler(2, random_state=0).fit(labels, Y).save(tmp_path)
    sampler, parts = raykern.load(tmp_path), np.linalg.pinv(pattern)
    assert_allclose((sampler.sample(["low", "high"], 100) @ parts)[:, 0], [0, 8] * 50, atol=0.5)
    latents, low = sampler.encode(labels, Y), labels == "low"
    assert_allclose(sampler.decode(labels, latents), Y, atol=1e-5)
    change = (sampler.decode("high", latents[low]) - Y[low]) @ parts
    assert_allclose(np.median(np.abs(change), axis=0), [8, 0, 0], atol=0.35)
    with pytest.raises(ValueError, match="'middle' is not among 'high', 'low'"):
        sampler.sample("middle", 1)


def test_degenerate_data_and_bad_input():
    assert_allclose(Sampler().fit([[1.0, 2]]).sample(3), [[1, 2]] * 3)
    assert_allclose(Sampler(1).fit(np.ones((30, 2))).sample(3), 1)
    with pytest.raises(ValueError, match="H has 2 columns"):
        Sampler().fit(skewed(20)).decode(np.ones((1, 2)))
    with pytest.raises(ValueError, match="NaN at row 1"):
        ConditionalSampler().fit([0, np.nan], [1, 2])


def test_the_command(command):
    frame = pd.DataFrame(skewed(200), columns=list("abc")).assign(kind=["p", "q"] * 100)
    frame.assign(b=frame.b + 50 * (frame.kind == "q"))[["a", "kind", "b", "c"]].to_csv(
        "d.csv", index=False
    )
    out = pd.read_csv(io.StringIO(command("sample", "d.csv", "--rows", 40, "--given", "kind=q")[1]))
    assert (list(out), len(out), set(out.kind)) == (["a", "kind", "b", "c"], 40, {"q"})
    assert abs(out.b.mean() - 50) < 1
    words = "sample", "d.csv", "--rows", 5, "--features", "a,c", "--save", "m"
    assert_array_equal(command(*words)[:2], command(*words)[:2])
    assert "Sampler" in command("inspect", "m")[1]
    assert "no row has 'z'" in command("sample", "d.csv", "--rows", 1, "--given", "kind=z")[2]
    assert "no predictions" in command("predict", "m", "d.csv")[2]


@small_and_large("seed", lambda: 0, lambda: 7, lambda: np.random.default_rng(3))
def test_no_seed_draws_the_training_rows(seed, tmp_path):
    Y = np.random.default_rng(0).normal(size=(300, 40))
    for sampler, fitted, given in (
        (Sampler(random_state=seed()), [Y], []),
        (ConditionalSampler(random_state=seed()), [["a"] * 300, Y], ["a"]),
    ):
        sampler.fit(*fitted).save(tmp_path)
        for each in sampler, raykern.load(tmp_path):
            for state in None, seed():
                drawn = each.sample(*given, 300, random_state=state)
                assert cdist(drawn, Y).min() > 0.1


def test_a_sampler_that_a_release_loaded_and_pickled_draws_new_rows():
    sampler = joblib.load(Path(__file__).parents[1] / "fixtures/pickles-2/sampler-loaded.pkl")
    Y = np.random.default_rng(0).normal(size=(16, 33))
    for state in None, 0:
        assert cdist(sampler.sample(16, random_state=state), Y).min() > 0.1


def test_conditions_may_be_dates_and_have_gaps(command, tmp_path):
    rng = np.random.default_rng(0)
    day, size = rng.integers(300, size=900), np.where(rng.random(900) < 0.3, np.nan, 1.0)
    given = pd.DataFrame(
        {"day": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"), "size": size}
    )
    outcome = day / 30 + 20 * np.isnan(size) + rng.normal(0, 0.3, 900)
    ConditionalSampler(random_state=0).fit(given, outcome).save(tmp_path / "m")
    sampler = raykern.load(tmp_path / "m")
    for x, mean in (
        ({"day": "2024-03-01", "size": 1}, 2),
        ({"size": None, "day": np.datetime64("2024-03-01", "ns")}, 22),
        ([pd.Timestamp("2024-08-28"), np.nan], 28),
        (given[:1], outcome[0]),
    ):
        assert abs(sampler.sample(x, 200).mean() - mean) < 0.8
    with pytest.raises(ValueError, match="column 'day': the value is missing"):
        sampler.sample({"day": None, "size": 1})

    given.assign(y=outcome).to_csv("d.csv", index=False)
    out = command(
        "sample", "d.csv", "--rows", 99, "--given", "day=2024-03-01", "--given", "size=NA"
    )[1]
    drawn = pd.read_csv(io.StringIO(out))
    assert (set(drawn.day), drawn["size"].isna().all()) == ({"2024-03-01"}, True)
    assert abs(drawn.y.mean() - 22) < 0.8


def test_labels_that_look_like_numbers_or_are_many_stay_labels():
    labels = np.repeat([*map(str, range(59)), "other"], 10)
    sampler = ConditionalSampler(random_state=0).fit(labels, np.repeat(np.arange(60) % 7, 10))
    assert_allclose(sampler.sample(["13", "other"], 2), [[6], [3]], atol=1e-6)


def test_labels_are_told_apart_as_they_are_written():
    labels = ["Polish", "polish", "a ", "a", "1", "1.0", None]
    sampler = ConditionalSampler(random_state=0).fit(labels * 10, list(range(7)) * 10)
    assert_allclose(sampler.sample(labels, 7).ravel(), range(7), atol=1e-6)
    assert_allclose(sampler.sample(1.0), 5)
    with pytest.raises(ValueError, match="'A' is not among"):
        sampler.sample("A")
