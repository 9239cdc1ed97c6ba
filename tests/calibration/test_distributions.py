"""Quantiles and probabilities, beside the distributions that made the rows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import raykern
from raykern import MultiscaleRegressor
from raykern.calibration.distribution import Distribution
from raykern.calibration.error_quantiles import fit_distribution, quantile_scores
from raykern.calibration.support import Support
from tests.support import fixed, over_seeds, rmse, seeds, wave

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
# Each gives targets from a signal of about −1 to 2.
KINDS = {
    "gaussian": lambda f, rng: f + rng.normal(0, 0.3, len(f)),
    "heavy": lambda f, rng: f + 0.2 * rng.standard_t(3, len(f)),
    "skewed": lambda f, rng: rng.gamma(2, np.exp(f) / 2),
    "rain": lambda f, rng: np.maximum(f - 0.3 + rng.normal(0, 0.4, len(f)), 0) ** 2,
    "counts": lambda f, rng: 1.0 * rng.poisson(np.exp(f)),
    "capped": lambda f, rng: np.minimum(f + rng.normal(0, 0.3, len(f)), 1),
    "profits": lambda f, rng: (f + rng.normal(0, 0.3, len(f))) * (rng.random(len(f)) < 0.6),
}


def rows_of(kind, n, seed=0):
    X, signal = wave(n, 2, seed=seed)
    return X, KINDS[kind](signal, np.random.default_rng(seed + 50)), signal


def fitted(X, y, seed=0, **options):
    options = {"kernel": "matern52", "scaling": "standard", "trees": False} | options
    return MultiscaleRegressor(**options, random_state=seed).fit(X, y)


def pinball(quantiles, y):
    excess = y[:, None] - quantiles
    return np.mean(np.maximum(LEVELS * excess, (LEVELS - 1) * excess))


@pytest.fixture(scope="module")
def rain():
    return fitted(*rows_of("rain", 1500)[:2])


@over_seeds
@pytest.mark.parametrize("kind", KINDS)
def test_quantiles_are_nearly_as_good_as_the_true_ones(kind, seed):
    (X, y, _), (Z, fresh, signal) = rows_of(kind, 1500, seed), rows_of(kind, 3000, seed + 9)
    rng = np.random.default_rng(1)
    true = np.quantile([KINDS[kind](signal, rng) for _ in range(400)], LEVELS, axis=0).T
    ours = fitted(X, y, seed).predict_quantiles(Z, LEVELS)
    assert pinball(ours, fresh) < 1.08 * pinball(true, fresh)
    assert np.mean(fresh < ours[:, 0]) < 0.045 and np.mean(fresh > ours[:, -1]) < 0.045
    assert np.mean(fresh <= ours[:, 0]) > 0.01 and np.mean(fresh >= ours[:, -1]) > 0.01
    assert (kind == "counts") == (not np.any(ours % 1))
    assert kind not in ("skewed", "rain", "counts") or ours.min() >= 0


@settings(max_examples=60)
@given(st.sampled_from(list(KINDS)), st.sampled_from([1, 3, 30, 900]), seeds, st.floats(0, 9))
def test_quantiles_never_cross_and_the_cdf_inverts_them(kind, n, seed, width):
    _, y, signal = rows_of(kind, n, seed)
    means, stds = signal + y.mean() - signal.mean(), np.full(n, 0.5)
    shape = fit_distribution(Support.of(y, means, stds), y, means, stds)
    means, stds = np.linspace(-3, 5, 40), np.full(40, round(width, 2))
    quantiles = shape.quantiles(means, stds, LEVELS)
    assert np.all(np.diff(quantiles) >= -1e-12)
    for level, values in zip(LEVELS, quantiles.T):
        assert np.all(shape.cdf(means, stds, values + 1e-9) >= level - 1e-6)
        assert np.all(shape.cdf(means, stds, values - 1e-9) <= level + 1e-6)


def test_the_crps_of_a_gaussian_is_its_formula():
    z = np.linspace(-3, 3, 25)
    formula = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    scores = quantile_scores(Distribution(), 5 + 2 * z, np.full(25, 5.0), np.full(25, 2.0))
    assert_allclose(scores[:, 0], 2 * formula, rtol=0.02)
    assert_array_equal(scores[:, 1:].T, [z < -1.96, z > 1.96])


def test_nothing_lies_beyond_the_end_at_which_rain_piles_up(rain):
    Z, fresh, signal = rows_of("rain", 3000, 1)
    assert rain.predict(Z).min() >= 0 and rain.sample_y(Z[:200], 20, 0).min() >= 0
    assert rmse(rain.predict_cdf(Z, 0), stats.norm.cdf(0.3, signal, 0.4)) < 0.08
    assert not rain.predict_cdf(Z, -1e-9).any()
    assert_allclose(rain.predict(Z).mean(), fresh.mean(), rtol=0.06)
    scores = rain.validation_
    assert 0.01 < scores["missed_above"] < 0.045 and scores["missed_below"] < 0.03
    true_crps = quantile_scores(
        rain._result.predictive.distributions[0], fresh, *rain.predict(Z, True)
    )
    assert_allclose(scores["crps"], true_crps[:, 0].mean(), rtol=0.15)


def test_an_end_is_flat_until_new_rows_disprove_it():
    X, signal = wave(300, 2)
    model = fitted(X, np.maximum(signal, 0), alpha=0.01, effort="fast")
    slopes = (model.predict(X + [1e-6, 0]) - model.predict(X - [1e-6, 0])) / 2e-6
    assert np.mean(np.abs(model.gradient(X)[:, 0] - slopes) > 1e-3) < 0.03
    assert model.predict(X).min() == 0
    assert model.partial_fit(X[:1] + 2, [-3]).predict(X[:1] + 2) < -2
    assert model.refit(np.append(signal, 0)).predict(X).min() < -0.9


def test_a_grids_last_level_and_a_kernel_objects_formula_have_no_end():
    X = np.mgrid[:8, :8].reshape(2, -1).T / 7
    assert fitted(X, X[:, 0], kernel="gaussian").predict([[-0.1, 0.5]]) < -0.09
    X, y, _ = rows_of("rain", 300)
    model = fixed().fit(X, y)
    assert model.predict(X).min() < 0 == model.predict_quantiles(X, 0.01).min()


@over_seeds
def test_a_transformed_member_gives_a_better_mean_without_bias(seed, tmp_path):
    rng = np.random.default_rng(seed)
    X, signal = wave(4500, 3, seed=seed)
    means = np.exp(2 * signal + X[:, 1])
    y = means * rng.lognormal(-0.18, 0.6, len(X))
    model, Z = fitted(X[:1500], y[:1500], seed), X[1500:]
    plain = fitted(X[:1500], y[:1500] - y.mean(), seed).predict(Z) + y.mean()
    assert model.members_["transformed kernel"] > 0.5
    assert rmse(model.predict(Z), means[1500:]) < 0.9 * rmse(plain, means[1500:])
    assert_allclose(model.predict(Z).mean(), means[1500:].mean(), rtol=0.08)
    slopes = (model.predict(Z[:9] + [1e-6, 0, 0]) - model.predict(Z[:9] - [1e-6, 0, 0])) / 2e-6
    assert_allclose(model.gradient(Z[:9])[:, 0], slopes, rtol=1e-3, atol=1e-3)
    model.save(tmp_path)
    for again in raykern.load(tmp_path), pickle.loads(pickle.dumps(model)):
        assert_allclose(again.predict_quantiles(Z, LEVELS), model.predict_quantiles(Z, LEVELS))


def test_few_rows_are_nearly_gaussian_and_an_earlier_releases_model_is_just_so():
    X, y = wave(12, 2, noise=0.3)
    old = raykern.load(Path(__file__).parents[1] / "fixtures/format-10/few-rows")
    for model, tolerance in (fitted(X, y), 0.35), (old, 1e-6):
        mean, std = model.predict(X + 1.5, return_std=True)
        scores = (model.predict_quantiles(X + 1.5, LEVELS).T - mean) / std
        assert_allclose(scores.T, np.tile(stats.norm.ppf(LEVELS), (12, 1)), atol=tolerance)
    assert_allclose(old.predict_cdf(X + 1.5, mean + std), stats.norm.cdf(1))


@over_seeds
def test_far_from_the_rows_std_is_the_fields_own_deviation(seed):
    rng = np.random.default_rng(seed)
    X, waves = rng.random((2500, 2)), rng.normal(0, 25, (2, 500))
    y = np.cos(X @ waves + rng.uniform(0, 7, 500)).sum(axis=1) / 16 + rng.normal(0, 0.1, len(X))
    model, far = fitted(X, y, seed), X[:300] * [1, 0.1] + [0, 1.2]
    assert_allclose(model.predict(far, True)[1].mean(), y.std(), rtol=0.15)
    near, wide = (np.diff(model.predict_quantiles(Z, [0.1, 0.9])).mean() for Z in (X[:300], far))
    assert wide > 4 * near


def test_each_target_has_its_own_and_values_go_by_row_and_by_name():
    X, y, signal = rows_of("counts", 400)
    both = pd.DataFrame({"count": y, "level": np.where(X[:, 0] > 0.8, np.nan, signal)})
    model = fixed().fit(X, both)
    quantiles = model.predict_quantiles(X, [0.9, 0.2])
    assert quantiles.shape == (400, 2, 2) and not np.any(quantiles[:, 0] % 1)
    assert_array_equal(model.predict_quantiles(X, 0.9), quantiles[..., 0])
    swapped = pd.DataFrame({"level": quantiles[:, 1, 0], "count": quantiles[:, 0, 0]})
    assert_allclose(model.predict_cdf(X, swapped)[:, 1], 0.9)
    assert_allclose(model.predict_cdf(X, quantiles[:, 1, 1])[:, 1], 0.2)


@pytest.mark.parametrize("levels", [[0, 0.5], [95], [], [[0.5]], ["high"], [np.nan], None, True])
def test_bad_levels_are_refused(rain, levels):
    with pytest.raises(ValueError, match="quantiles takes"):
        rain.predict_quantiles([[0, 0]], levels)


@pytest.mark.parametrize("value", [[1, 2], np.nan, "wet"])
def test_bad_values_are_refused(rain, value):
    with pytest.raises(ValueError, match=r"value (must|takes)"):
        rain.predict_cdf([[0, 0]], value)


def test_the_command_gives_the_librarys_answers(rain, command):
    X, y, _ = rows_of("rain", 200, 3)
    np.save("rows.npy", X), np.save("both.npy", np.column_stack([X, y])), rain.save("m")
    options = "--quantiles", "0.1,0.9", "--above", 0.5, "--std", "--no-noise", "--out", "o.csv"
    assert command("predict", "m", "rows.npy", *options)[0] == 0
    table = pd.read_csv("o.csv")
    assert_allclose(table[["quantile_0.1", "quantile_0.9"]], rain.predict_quantiles(X, [0.1, 0.9]))
    assert_allclose(table.above, 1 - rain.predict_cdf(X, 0.5), atol=1e-12)
    assert_allclose(table["std"], rain.predict(X, True, noise=False)[1])
    code, out, _ = command("evaluate", "m", "both.npy", "--target", -1, "--plot", "p.png")
    assert code == 0 and "crps" in out and "share above" in out and Path("p.png").exists()
    assert "missed above" in command("inspect", "m")[1]
    code, _, err = command("predict", "m", "rows.npy", "--quantiles", "5,95")
    assert code == 2 and "between 0 and 1" in err
