import numpy as np
from numpy.testing import assert_allclose
from scipy.stats import ttest_rel
from sklearn.linear_model import LogisticRegression

from raykern.tuning.paired import Gain, gains
from raykern.tuning.weights import HeldOutLoss


def test_independent_errors_are_weighed_by_their_precisions_and_none_is_negative():
    rng = np.random.default_rng(0)
    truth, errors = rng.normal(size=(20_000, 1)), rng.normal(size=(2, 20_000, 1)) * [[[1]], [[2]]]
    members = truth + np.concatenate([errors, 3 * errors[:1]])
    weights = HeldOutLoss(truth, np.ones(20_000), np.ones(1)).best_weights(members)
    assert_allclose(weights, [0.8, 0.2, 0], atol=0.01)


def test_the_weights_of_logits_are_a_logistic_regressions():
    rng = np.random.default_rng(0)
    logits, row_weights = rng.normal(size=(5000, 2)), rng.random(5000)
    labels = logits @ [1.0, 0.5] > rng.logistic(size=5000)
    members = np.stack([0 * logits.T, logits.T], axis=2)
    found = HeldOutLoss(np.eye(2)[1 * labels], row_weights, None).best_weights(members)
    peer = LogisticRegression(C=1e9, fit_intercept=False).fit(logits, labels, row_weights)
    assert_allclose(found, peer.coef_[0], atol=0.005)


def test_cross_fitting_takes_back_what_weights_gain_by_chance():
    members = np.random.default_rng(0).normal(size=(30, 100, 2))
    loss = HeldOutLoss(np.eye(2)[np.arange(100) % 2], np.ones(100), None)
    assert loss.mixed(members).mean() < np.log(2) < loss.of_rows(loss.cross_fitted(members)).mean()


def test_the_comparison_is_a_paired_t_test_with_a_price():
    rng, ones = np.random.default_rng(0), np.ones(1000)
    baseline = 5 + rng.exponential(size=1000)
    losses = baseline + rng.normal(-0.02, 0.2, 1000)
    t, share = ttest_rel(baseline, losses).statistic, 1 - losses.mean() / baseline.mean()
    assert gains(losses, baseline, ones, 0.99 * share, 0.99 * t)
    assert not gains(losses, baseline, ones, 0, 1.01 * t)
    assert not gains(losses, baseline, ones, 1.01 * share, 0)


def test_a_few_wild_rows_do_not_hide_a_gain_at_all_the_others():
    baseline = np.r_[1000, 1000, np.random.default_rng(0).exponential(size=2000)]
    losses = baseline * np.r_[1.3, 0.7, np.full(2000, 0.9)]
    assert ttest_rel(baseline, losses).statistic < 1
    assert gains(losses, baseline, np.ones(2002), 0.01, 2)


def test_the_standard_error_of_a_gain_is_that_of_a_bootstrap():
    rng = np.random.default_rng(0)
    baseline = rng.exponential(size=2000)
    losses = baseline * rng.uniform(0.2, 1.4, 2000)
    drawn = rng.integers(2000, size=(1000, 2000))
    sizes = np.log(baseline[drawn].sum(axis=1) / losses[drawn].sum(axis=1))
    gain = Gain.of(losses, baseline)
    assert_allclose([gain.size, gain.error], [sizes.mean(), sizes.std()], rtol=0.06)
    assert_allclose(Gain.of(baseline, losses).beyond_chance(2), 2 * gain.error - gain.size)
