import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax
from sklearn import metrics

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.calibration.scores import classification_scores
from raykern.calibration.std_factors import StdFactors
from raykern.kernels import Matern
from tests.support import fixed, over_seeds, rmse, small_and_large, wave

QUICK = {"kernel": "matern32", "scaling": "standard"}


def test_class_scores_are_scikit_learns():
    rng = np.random.default_rng(0)
    truth = rng.choice(3, 500, p=[0.7, 0.2, 0.1])
    logs = log_softmax(np.eye(3)[truth] + rng.normal(size=(500, 3)), axis=1)
    scores, shares = classification_scores(np.eye(3)[truth], logs), np.bincount(truth) / 500
    assert_allclose(scores["auc"], metrics.roc_auc_score(truth, np.exp(logs), multi_class="ovr"))
    assert_allclose(scores["log_loss"], metrics.log_loss(truth, np.exp(logs)))
    assert_allclose(scores["trivial_log_loss"], metrics.log_loss(truth, [shares] * 500))
    assert_allclose(scores["recall"], metrics.recall_score(truth, logs.argmax(1), average=None))
    assert scores["trivial_accuracy"] == shares[0]


@small_and_large("options", QUICK | {"effort": "fast"}, {})
def test_validation_foretells_the_test_scores_and_is_saved(options, tmp_path):
    X, y = wave(9000, noise=0.3)
    with warnings.catch_warnings(action="error"):
        model = MultiscaleRegressor(**options, random_state=0).fit(X[:4000], y[:4000])
        classifier = MultiscaleClassifier(**QUICK, random_state=0).fit(X[:4000], y[:4000] > 0.5)
    scores, found = model.validation_, model.predict(X[4000:])
    expected = rmse(found, y[4000:]), y.std(), metrics.r2_score(y[4000:], found), 0.95
    assert_allclose(
        [scores[k] for k in ("rmse", "trivial_rmse", "r2", "coverage")], expected, rtol=0.04
    )
    assert_allclose(
        classifier.validation_["accuracy"], classifier.score(X[4000:], y[4000:] > 0.5), atol=0.02
    )
    assert classifier.validation_["recall"].keys() == {False, True}
    for each in model, classifier:
        each.save(tmp_path)
        assert raykern.load(tmp_path).validation_ == each.validation_


@over_seeds
@small_and_large("options", QUICK, {})
def test_a_shuffled_target_gets_a_warning(options, seed):
    X, y = wave(600, 5, seed=seed)
    shuffled = np.random.default_rng(seed).permutation(y)
    for kind, target in (MultiscaleRegressor, shuffled), (MultiscaleClassifier, shuffled > 0):
        with pytest.warns(UserWarning, match="nothing was learnt"):
            kind(**options, random_state=seed).fit(X, target)
    with pytest.warns(UserWarning, match="the target 'b' is predicted hardly"):
        model = MultiscaleRegressor(**QUICK, random_state=seed)
        model.fit(X, pd.DataFrame({"a": y, "b": shuffled}))
    assert model.validation_["r2"][0] > 0.8


def test_fit_prints_its_scores_first_and_names_a_class_that_is_never_predicted(command):
    X, y = wave(900)
    kind = np.where(np.arange(900) % 30 == 0, "odd", np.where(y > 0.3, "up", "down"))
    pd.DataFrame(X).add_prefix("x").assign(kind=kind).to_csv("d.csv", index=False)
    _, out, err = command(
        "fit",
        "d.csv",
        "--target",
        "kind",
        "--out",
        "m",
        "--kernel=matern32",
        "--alpha=1",
        "--scaling=standard",
        "--trees=false",
    )
    assert out.splitlines()[2].startswith("leave-one-out accuracy: 0.9")
    assert "leave-one-out recall: 0 of 'odd', " in out
    assert "No held-out row was predicted as 'odd'" in err


@over_seeds
@small_and_large("options", QUICK | {"n_clusters": 5, "trees": False}, {}, {"n_clusters": 5})
def test_deviations_follow_noise_that_varies_inside_a_cluster(seed, options, tmp_path):
    X, y = wave(12_500, 4, seed=seed)
    noise = 0.05 + X[:, 0] ** 2
    y += noise * np.random.default_rng(seed + 9).normal(size=len(y))
    model = MultiscaleRegressor(**options, random_state=seed).fit(X[:2500], y[:2500])
    model.save(tmp_path)
    mean, std = raykern.load(tmp_path).predict(X[2500:], return_std=True)
    for fifth in np.split(np.argsort(noise[2500:]), 5):
        assert 0.9 <= np.mean(np.abs(mean - y[2500:])[fifth] < 1.96 * std[fifth]) <= 0.98
    assert_allclose(model.predict(X[2500:2501], True)[1], std[0])


def test_even_noise_gets_no_curve_however_heavy_its_tails():
    rng = np.random.default_rng(0)
    features = np.hstack(
        [rng.normal(size=(2000, 30)), rng.random((2000, 30)) < 0.03, np.ones((2000, 1))]
    )
    for errors in rng.normal(size=2000), rng.standard_t(2, 2000):
        assert not StdFactors.fitted(errors, np.ones(2000), features).curves


def test_repeated_rows_count_in_the_score_as_often_as_they_come():
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((8000, 2)), rng.random((800, 2)).repeat(10, axis=0)])
    y = np.append(rng.normal(size=8000), np.zeros(8000))
    with pytest.warns(UserWarning, match="nothing was learnt"):
        model = MultiscaleRegressor(Matern(), 10.0, None, 60, random_state=0).fit(X, y)
    assert_allclose(model.validation_["rmse"], y.std(), rtol=0.1)


def test_a_cluster_of_many_repeats_counts_for_all_of_its_rows():
    rng = np.random.default_rng(0)
    X = np.concatenate([rng.random(6000), rng.random(20).repeat(300) / 20])[:, None]
    y = np.append(np.zeros(6000), rng.normal(size=6000))
    model = MultiscaleRegressor(Matern(), 1.0, None, random_state=0).fit(X, y)
    assert_allclose(model.validation_["rmse"], 0.5**0.5, rtol=0.1)


def test_a_few_replicates_among_copies_do_not_foretell_themselves():
    rng = np.random.default_rng(0)
    X, y = np.tile(rng.random((400, 2)), (2, 1)), np.tile(rng.normal(size=400), 2)
    y[:80] *= -1
    with pytest.warns(UserWarning, match="nothing was learnt"):
        assert fixed(alpha=100).fit(X, y).validation_["r2"] < 0.02
