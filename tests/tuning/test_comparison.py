import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.svm import SVC

from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.data.rows import Rows
from raykern.kernels import Matern
from raykern.kernels.scaling import fit_scalings
from raykern.tuning.candidates import Candidate
from raykern.tuning.choosing import choose
from raykern.tuning.comparison import Comparison, open_comparison
from raykern.tuning.folds import Cluster, Fold, Holdout
from raykern.tuning.likelihood_search import LikelihoodSearch
from raykern.tuning.options import Options
from raykern.tuning.sample import Sample
from raykern.tuning.splitters import SingleRows
from raykern.tuning.trial_partition import TrialPartition
from raykern.tuning.trials import Outcome, Trials
from tests.support import over_seeds, reference_gram, rmse, small_and_large, wave


def sample_of(X, y):
    (scaling,) = fit_scalings(X, [None])
    return Sample.of(Rows(X, y[:, None]), scaling, Options(), np.random.default_rng(0)), scaling


@pytest.mark.parametrize("singly", [False, True])
def test_a_trial_equals_a_dense_solve_on_what_a_trend_of_the_other_rows_leaves(singly):
    X, y = wave(200, noise=0.1)
    (sample, scaling), held, kept = sample_of(X, y), np.arange(20), np.arange(20, 200)
    trials = Trials(sample, 0, Options(coarse="polynomial", degree=1))
    (model,) = trials.fold_models((Candidate(scaling, Matern(1.5, 0.7), 0.05), [held]))
    (outcome,) = trials.outcomes((model, [Holdout(kept, held, singly=singly)]))

    design, y = np.column_stack([np.ones(200), X]), sample.targets[:, 0]
    residuals = y - design @ np.linalg.lstsq(design[kept], y[kept])[0]
    G = reference_gram("matern32", X, X, 0.7) + 0.05 * np.eye(200)
    for i in held:
        rest = np.delete(np.arange(200), i) if singly else kept
        weights = np.linalg.solve(G[np.ix_(rest, rest)], G[rest, i])
        assert_allclose(outcome.errors[i, 0], residuals[i] - weights @ residuals[rest], atol=1e-3)
        assert_allclose(outcome.variances[i], G[i, i] - weights @ G[rest, i], rtol=1e-2)


def test_the_likelihood_and_its_gradient_against_scipys_normal_density():
    X, y = wave(40, 2, noise=0.1)
    likelihood = LikelihoodSearch([(X, y[:, None], np.ones(40))], fit_scalings(X, [None])[0], None)
    families, rng = ["matern32", "gaussian"], np.random.default_rng(0)

    def loss(logarithms):
        return likelihood._loss(logarithms, families, [X])

    def naive(logarithms):
        ridge, a, gain, b, other = np.exp(logarithms)
        G = a * reference_gram("matern32", X, X, 1 / gain) + ridge * np.eye(40)
        G += b * reference_gram("gaussian", X, X, 1 / other)
        return -multivariate_normal(cov=G * (y @ np.linalg.solve(G, y)) / 40).logpdf(y) / 20

    one, two = rng.normal(size=(2, 5))
    assert_allclose(loss(one)[0] - loss(two)[0], naive(one) - naive(two))
    at, step = rng.normal(size=7), 1e-5 * rng.normal(size=7)
    assert_allclose(loss(at)[1] @ step, (loss(at + step)[0] - loss(at - step)[0]) / 2, rtol=1e-5)


@small_and_large("n, effort", (1100, "fast"), (2100, "default"))
def test_neither_the_workers_nor_larger_clusters_change_what_is_learnt(n, effort):
    X, y = wave(n, 6, noise=0.1)
    one, three, larger = (
        MultiscaleRegressor(
            n_clusters=count, n_centers=16, n_workers=workers, random_state=0, effort=effort
        )
        for count, workers in [(3, 1), (3, 3), (2, 2)]
    )
    assert_array_equal(one.fit(X, y).predict(X[:50]), three.fit(X, y).predict(X[:50]))
    assert (larger.fit(X, y).kernel_, larger.alpha_) == (one.kernel_, one.alpha_)


def test_a_sample_of_far_more_rows_is_tried_on_clusters_of_the_real_size(monkeypatch):
    X, y, sizes = *wave(3000, 6, noise=0.1), []
    outcomes = Trials.outcomes

    def recorded(self, task):
        sizes.extend(len(holdout.kept) + len(holdout.held) for holdout in task[1])
        return outcomes(self, task)

    monkeypatch.setattr(Trials, "outcomes", recorded)
    choose(Rows(X, y[:, None]), 300_000, Options("matern32", scaling="standard"), None)
    assert_allclose(sizes, 1500, rtol=0.01)


@over_seeds
def test_a_few_columns_are_found_among_far_more_than_there_are_rows(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1150, 500))
    y = 2 * np.sin(X[:, 7]) + X[:, 70] ** 2 + X[:, 400] + rng.normal(0, 0.3, 1150)
    model, trees = (
        MultiscaleRegressor(random_state=seed),
        HistGradientBoostingRegressor(max_iter=30),
    )
    ours, theirs = (rmse(m.fit(X[:150], y[:150]).predict(X[150:]), y[150:]) for m in (model, trees))
    assert ours < theirs
    assert model.validation_["n_rows"] < 40  # only the rows that chose no column


@small_and_large("n_classes, n, effort", (100, 3000, "fast"), (300, 6000, "default"))
def test_many_overlapping_classes_rival_a_support_vector_machine(n_classes, n, effort):
    rng = np.random.default_rng(0)
    y = rng.choice(n_classes, n + 1500, p=rng.dirichlet(np.full(n_classes, 2)))
    X = rng.normal(0, 1.3, (n_classes, 16))[y] + rng.normal(size=(len(y), 16))
    model = MultiscaleClassifier(random_state=0, effort=effort).fit(X[:n], y[:n])
    accuracy = model.score(X[n:], y[n:])
    assert accuracy >= SVC().fit(X[:n], y[:n]).score(X[n:], y[n:])
    assert_allclose(model.validation_["accuracy"], accuracy, atol=0.04)


def test_a_trials_trend_is_right_at_the_few_rows_that_part_two_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(16_000, 1)) + rng.normal(0, 1e-4, (16_000, 12))
    X[:11, 1:] += np.eye(11)
    sample, scaling = sample_of(X, X[:, 0] + rng.normal(0, 0.1, len(X)))
    candidate = Candidate(scaling, Matern(1.5), 0.1, trend=True, centers=False)
    (model,) = Trials(sample, 0, Options()).fold_models((candidate, [np.arange(100, 120)]))
    found = model.mean.predict(model.scaling(X[:11]))
    assert_allclose(found, sample.targets[:11], atol=0.3)


def test_an_alternative_that_gains_only_at_one_row_does_not_win():
    sample, scaling = sample_of(*wave(200))
    baseline, lucky, better = (Candidate(scaling, Matern(1.5), alpha) for alpha in (1.0, 2.0, 3.0))
    errors = {1.0: np.ones(200), 2.0: np.full(200, 1.05), 3.0: np.full(200, 0.9)}
    errors[1.0][0], errors[3.0][0] = 6, 5.4

    def mapped(function, items):
        if function is Trials.fold_models:
            return [[candidate.alpha] for candidate, _ in items]
        return [[Outcome(errors[alpha][:, None], *np.ones((3, 200)))] for alpha, _ in items]

    folds = [Fold("rows", np.arange(200), [Holdout(np.arange(0), np.arange(200))])]
    comparison = Comparison(Trials(sample, 0, Options()), folds, mapped)
    assert comparison.errors(lucky, ["rows"]) < comparison.errors(baseline, ["rows"])
    assert comparison.best([baseline, lucky]) is baseline
    assert comparison.best([baseline, lucky, better]) is better
    assert comparison.best([baseline, better], risks=[0, 0.11]) is baseline


def test_a_trend_is_tried_even_where_every_row_is_a_probe():
    rng = np.random.default_rng(0)
    X = rng.random((600, 1))
    sample, scaling = sample_of(X, 3 * X[:, 0] + rng.normal(0, 0.2, 600))
    rows, line = np.arange(600), Candidate(scaling, Matern(1.5), 100.0, trend=True)
    (fold,) = SingleRows(np.ones(600, bool)).folds([Cluster(rows, rows, 1.0)], rng)
    with open_comparison(Trials(sample, 0, Options()), None, [fold]) as comparison:
        assert_allclose(comparison.errors(line, ["rows"]) * sample.size, 0.2, rtol=0.1)


def test_every_draw_of_clusters_meets_the_hard_few_and_weighs_them_fairly():
    rng = np.random.default_rng(0)
    X = rng.random((6000, 2))
    sample, scaling = sample_of(X, X[:, 1] + (X[:, 0] > 0.85) * rng.normal(size=6000))
    candidate = Candidate(scaling, Matern(1.5), 0.1)
    every = TrialPartition.of(sample, np.arange(6000), candidate.points(X), 30, 0.0, rng, None)
    every = every.favouring_errors(sample, candidate)
    draws = [every.draw(4, rng) for _ in range(200)]
    hard = [sum(c.weight * (X[c.own, 0] > 0.85).sum() for c in draw) for draw in draws]
    assert min(hard) > 0
    assert_allclose(np.mean(hard), (X[:, 0] > 0.85).sum(), rtol=0.05)


@pytest.mark.parametrize("n_clusters", [1, 7, 70])
def test_trial_clusters_share_out_the_rows_and_have_their_halos(n_clusters):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 3))
    sample = sample_of(X, X[:, 0])[0]
    every = TrialPartition.of(sample, np.arange(len(X)), X, n_clusters, 0.5, rng, None)
    clusters = every.draw(n_clusters, rng)
    assert sorted(np.concatenate([c.own for c in clusters])) == list(range(len(X)))
    assert_allclose([len(c.own) for c in clusters], len(X) / n_clusters, rtol=0.15)
    ratios = [len(c.members) / len(c.own) for c in clusters]
    assert_allclose(ratios, 1.5 if n_clusters > 1 else 1, atol=0.1)
    assert all(np.isin(c.own, c.members).all() for c in clusters)
