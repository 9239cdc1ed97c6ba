from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raykern import KernelRegressor, MultiscaleRegressor
from raykern.gp.leave_one_out_gradient import loss_gradient
from raykern.kernels.scaling import fit_scalings, principal_scalings
from raykern.tuning.metric import Metric
from tests.support import accuracy, over_seeds, reference_gram, rmse


def naive_loss(points, targets, counts, ridge):
    """Refit without each row, by kriging with an unknown mean."""
    G, total = reference_gram("matern32", points, points) + np.diag(ridge / counts), 0
    for i in range(len(G)):
        rest = np.arange(len(G)) != i
        system = np.pad(G[rest][:, rest], (0, 1), constant_values=1)
        system[-1, -1] = 0
        weights = np.linalg.solve(system, np.append(G[i, rest], 1))[:-1]
        total += (i + 1) * ((targets[i] - weights @ targets[rest]) ** 2).sum()
    return np.sqrt(total)


def test_every_derivative_against_differences_of_a_naive_loss():
    rng = np.random.default_rng(0)
    rows, y, counts = rng.lognormal(size=(14, 3)), rng.normal(size=(14, 2)), rng.integers(1, 4, 14)
    metric = replace(Metric.initial(rows), mixing=np.eye(3) + rng.normal(0, 0.2, (3, 3)))
    metric = replace(metric, log_ridge=np.array(-9.0))  # small enough for float64
    trend = rng.normal(size=(3, 2))

    def loss(metric):
        unmixed = metric.unmixed(rows)
        residuals = y - unmixed / np.exp(metric.log_scale) @ trend
        return naive_loss(metric.mixed(unmixed), residuals, counts, metric.ridge)

    unmixed, slope = metric.unmixed(rows), trend / np.exp(metric.log_scale)[:, None]
    found = loss_gradient(
        metric.mixed(unmixed), y - unmixed @ slope, counts, np.arange(14) + 1.0, metric.ridge
    )
    gradients = metric.gradients(rows, unmixed, found.points, -found.targets @ slope.T)
    stretch = 1e-5 * rng.normal(size=3)
    up, down = (replace(metric, mixing=metric.mixing * np.exp(s)) for s in (stretch, -stretch))
    assert_allclose(gradients.pop("stretch") @ stretch, (loss(up) - loss(down)) / 2, rtol=1e-4)
    for name, derivative in {**gradients, "log_ridge": found.log_ridge}.items():
        step = 1e-5 * rng.normal(size=np.shape(derivative))
        up, down = (replace(metric, **{name: getattr(metric, name) + s}) for s in (step, -step))
        assert_allclose(np.vdot(derivative, step), (loss(up) - loss(down)) / 2, rtol=1e-4)

    (standard,) = fit_scalings(rows, ["standard"])
    assert_allclose(metric.scaling(standard)(rows), metric.mixed(metric.unmixed(standard(rows))))


def few_of_many(X):
    return np.sin(3 * X[:, 2] * X[:, 5])


def oblique(X):
    return np.sin(2 * X[:, :6].sum(axis=1))


@pytest.mark.parametrize(("function", "d"), [(few_of_many, 20), (oblique, 8)])
def test_a_learnt_metric_beats_standard_scaling(function, d):
    X = np.random.default_rng(0).uniform(-1, 1, (1500, d))
    errors = {}
    for scaling in "standard", "auto":
        model = MultiscaleRegressor("matern32", scaling=scaling, n_clusters=2, random_state=0)
        model.fit(X[:1200], function(X[:1200]))
        errors[scaling] = rmse(model.predict(X[1200:]), function(X[1200:]))
    assert errors["auto"] < errors["standard"] / 5
    assert sum(model._result.importance[2:6] if d == 20 else model._result.importance[:6]) > 0.99
    with pytest.warns(UserWarning, match="metric was learnt for"):
        model.refit(np.sin(5 * X[:1200, -1]))


def test_a_skewed_column_is_bent_and_gradients_follow_the_bend():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(0, 2, 700), rng.uniform(-1, 1, 700)])
    y = np.sin(np.log(X[:, 0] + 0.1)) * X[:, 1] + X[:, 1]
    model = MultiscaleRegressor("matern32", n_clusters=2, random_state=0).fit(X[:500], y[:500])
    plain = MultiscaleRegressor("matern32", scaling="standard").fit(X[:500], y[:500])
    assert rmse(model.predict(X[500:]), y[500:]) < rmse(plain.predict(X[500:]), y[500:]) / 2
    step = (X[500:] + 0.1) * [1e-3, 0]
    slope = (model.predict(X[500:] + step) - model.predict(X[500:] - step)) / (2 * step[:, 0])
    assert_allclose(model.gradient(X[500:])[:, 0], slope, atol=1e-3)
    assert np.isfinite(model.predict([[-1e308, 1e308], [-5, 0]])).all()


def test_a_column_that_matters_only_at_a_fine_scale_is_found():
    rng = np.random.default_rng(0)
    day, x = rng.integers(120, size=3000), rng.uniform(-1, 1, (3000, 2))
    truth = rng.normal(size=120)[day] + np.sin(3 * x[:, 0])
    X, y = np.column_stack([day, x]), truth + rng.normal(0, 0.5, 3000)
    model = MultiscaleRegressor(n_clusters=3, random_state=0).fit(X[:2700], y[:2700])
    assert rmse(model.predict(X[2700:]), truth[2700:]) < 0.35


def test_a_fit_on_centres_keeps_a_column_that_is_only_linear():
    X = np.random.default_rng(0).uniform(-1, 1, (600, 4))
    y = np.sin(3 * X[:, 0]) + 3 * X[:, 1]
    model = KernelRegressor(n_centers=60, random_state=0).fit(X[:500], y[:500])
    assert rmse(model.predict(X[500:]), y[500:]) < 0.05


@accuracy
@over_seeds
def test_useless_columns_cost_a_smooth_target_little(seed):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (4500, 20))
    y = np.sin(3 * X[:, 0] * X[:, 1]) + np.cos(2 * X[:, 2])
    model = MultiscaleRegressor(random_state=seed)
    among, alone = (
        rmse(model.fit(X[:4000, :d], y[:4000]).predict(X[4000:, :d]), y[4000:]) for d in (20, 3)
    )
    assert among < 5 * alone


@pytest.mark.parametrize("seed", range(3))
def test_principal_axes_that_tie_on_a_thin_sample_are_kept(seed):
    """In noise, no number of axes gains over another, and only more rows could tell them apart."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(4000, 300)) / np.arange(1, 301) ** 0.8
    X = factors @ np.linalg.qr(rng.normal(size=(300, 300)))[0]
    y = np.tanh(factors[:, 0]) + rng.normal(size=4000)
    model = MultiscaleRegressor(trees=False, random_state=seed).fit(X, y)
    offered = principal_scalings(X, *fit_scalings(X, [None]), rng)
    assert model.scaling_ == "principal"
    assert len(model._fitted().fits[0].plan.scaling.length) > len(offered[1].length) + 2
