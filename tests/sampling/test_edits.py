"""An edit changes what depends on the condition, and keeps the rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest
from sklearn.datasets import load_digits
from sklearn.svm import SVC

import raykern
from raykern import ConditionalSampler
from tests.support import rmse

IMAGES, DIGITS = load_digits(return_X_y=True)
ORDER = np.random.default_rng(0).permutation(len(DIGITS))
IMAGES, DIGITS = IMAGES[ORDER] / 17, DIGITS[ORDER]
LABELS = np.where((np.arange(1000) % 2 == 0) | (np.arange(1000) >= 800), "on", "off")
BARRED = np.where(np.outer(LABELS == "on", np.arange(64) // 8 == 3), 1.0, IMAGES[:1000])
FITTED, NEW = np.arange(0, 800, 2), np.arange(800, 1000)


@pytest.mark.parametrize("latent_dim", [None, 64])
def test_a_bar_is_lifted_and_the_digit_stays(latent_dim, tmp_path):
    ConditionalSampler(latent_dim, random_state=0).fit(LABELS[:800], BARRED[:800]).save(tmp_path)
    sampler, reader = raykern.load(tmp_path), SVC().fit(IMAGES[1000:], DIGITS[1000:])
    naive = BARRED - BARRED[FITTED].mean(axis=0) + BARRED[FITTED + 1].mean(axis=0)
    for rows, least in (FITTED, 0.93), (NEW, 0.88):
        edited = sampler.decode("off", sampler.encode("on", BARRED[rows]))
        assert reader.score(edited, DIGITS[rows]) > least
        if latent_dim or rows is FITTED:
            assert rmse(edited, IMAGES[rows]) < 0.8 * rmse(naive[rows], IMAGES[rows])
    latents = sampler.encode(LABELS[:800], BARRED[:800])
    assert_allclose(sampler.decode(LABELS[:800], latents), BARRED[:800], atol=1e-6)
    assert_allclose(sampler.decode("on", latents[1::2])[:, 24:32], 1, atol=1e-6)


def test_a_label_without_effect_returns_the_image():
    sampler = ConditionalSampler(random_state=0).fit(LABELS[:800], IMAGES[:800])
    latents = sampler.encode(LABELS[:800], IMAGES[:800])
    assert_allclose(sampler.decode("off", latents), IMAGES[:800], atol=1e-6)
    assert max(kstest(column, "norm").statistic for column in latents.T) < 0.03


def test_a_label_that_shapes_the_rows_keeps_latents_of_its_own():
    sampler = ConditionalSampler(random_state=0).fit(DIGITS[:800].astype(str), IMAGES[:800])
    drawn = sampler.decode(DIGITS[:200].astype(str), np.random.default_rng(0).normal(size=(200, 8)))
    assert SVC().fit(IMAGES[800:], DIGITS[800:]).score(drawn, DIGITS[:200]) > 0.9


@pytest.mark.parametrize("width", [1, 10])
def test_a_number_moves_and_stretches_rows_that_were_not_fitted(width):
    rng = np.random.default_rng(0)
    x, own = rng.uniform(0, 2, (1600, 1)), rng.normal(size=(1600, width))
    Y = np.sin(2 * x) + (1 + x) * own
    sampler = ConditionalSampler(random_state=0).fit(x[:1500], Y[:1500])
    edited = sampler.decode(1.5, sampler.encode(x[1500:], Y[1500:]))
    assert rmse(edited, np.sin(3) + 2.5 * own[1500:]) < 0.15 * 2.5


def test_a_mixed_row_keeps_its_level_and_its_own_part():
    rng = np.random.default_rng(0)
    treated, own, town = rng.random(600) < 0.5, rng.normal(size=600), rng.choice(list("abc"), 600)
    people = pd.DataFrame({"town": town, "pay": 3 * treated + own, "age": rng.normal(size=600)})
    sampler = ConditionalSampler(random_state=0).fit(treated, people)
    edited = sampler.decode(True, sampler.encode(treated, people))
    assert (edited.town == town).all() and rmse(edited.pay, 3 + own) < 0.15
    assert_allclose(edited.age, people.age, atol=1e-6)


def test_a_wide_bar_does_not_pass_for_a_change_of_shape():
    barred = np.where(
        np.outer(LABELS == "on", np.isin(np.arange(64) // 8, [2, 3, 4])), 1, IMAGES[:1000]
    )
    sampler = ConditionalSampler(random_state=0).fit(LABELS[:800], barred[:800])
    edited = sampler.decode("off", sampler.encode("on", barred[FITTED]))
    assert_allclose(edited[:, 40:], IMAGES[FITTED, 40:], atol=1e-6)


def test_conditions_act_together_and_rows_go_by_name():
    rng = np.random.default_rng(0)
    X, own = np.c_[rng.integers(2, size=900), rng.normal(size=900)], rng.normal(0, 0.3, (900, 2))
    Y = pd.DataFrame(own + X.prod(axis=1)[:, None] * [1, 0], columns=["a", "b"])
    sampler = ConditionalSampler(random_state=0).fit(X, Y)
    assert rmse(sampler.decode([1, 1.5], sampler.encode(X, Y[["b", "a"]])), own + [1.5, 0]) < 0.1


def test_rows_that_repeat_come_back_whole():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"kind": rng.choice(list("abc"), 200), "count": rng.poisson(3, 200)})
    given, plain = rng.choice(["x", "y"], 200), raykern.Sampler(random_state=0).fit(frame)
    sampler = ConditionalSampler(random_state=0).fit(given, frame)
    for back in (
        sampler.decode(given, sampler.encode(given, frame)),
        plain.decode(plain.encode(frame)),
    ):
        assert (back.kind == frame.kind).all() and rmse(back["count"], frame["count"]) < 1e-6
