from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.linalg.cpu import CpuPoints
from raykern.multiscale.factor_cache import FactorCache
from tests.support import reference_gram, rmse, seeds, small_and_large, wave, worker_status

families = st.sampled_from(list(FAMILIES))
coarses = st.sampled_from(["kernel", "polynomial", None])
X, y = wave(600, noise=0.1)
Z = 1.1 * wave(40, seed=1)[0]


def regressor(n_clusters=5, alpha=0.01, **options):
    return MultiscaleRegressor(Matern(), alpha, None, n_clusters, random_state=0, **options)


def differences(model, Z, steps):
    return np.stack(
        [(model.predict(Z + s) - model.predict(Z - s)) / (2 * s.sum()) for s in np.diag(steps)], -1
    )


@given(
    families,
    st.sampled_from(["standard", "erfinv", None]),
    coarses,
    st.integers(1, 50),
    st.sampled_from([0, 0.5, 12]),
)
def test_gradients_match_finite_differences(family, scaling, coarse, n_clusters, overlap):
    units = np.array([1, 2, 0.5])
    model = MultiscaleRegressor(
        named_kernel(family, [1, 2, 1.5]), 0.1, scaling, n_clusters, overlap, coarse, random_state=0
    )
    model.fit(X * units, np.column_stack([y, X[:, 1]]))
    assert_allclose(
        model.gradient(Z * units), differences(model, Z * units, 1e-7 * units), atol=1e-5, rtol=1e-5
    )
    assert np.isfinite(model.gradient(X[:20] * units)).all()


def test_gradients_pass_through_principal_axes():
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 3)))[0].T
    rows, targets = wave(3100, noise=0.1)
    model = MultiscaleRegressor("gaussian", 0.1, random_state=0, effort="fast")
    model.fit(rows @ mixing + 0.06 * wave(3100, 64, seed=1)[0], targets)
    assert model.scaling_ == "principal"
    assert_allclose(
        model.gradient(Z @ mixing), differences(model, Z @ mixing, np.full(64, 1e-6)), atol=1e-5
    )


def test_deviations_are_a_gaussian_process_s_up_to_their_calibrated_scale():
    _, std = regressor(1, coarse=None).fit(X, y).predict(Z, return_std=True)
    kernel = kernels.Matern(nu=1.5) + kernels.WhiteKernel(0.01)
    ratio = (
        std
        / GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, y).predict(Z, True)[1]
    )
    assert_allclose(ratio, ratio[0], rtol=1e-6)


@small_and_large("effort", "fast", "default")
def test_intervals_cover_and_widen_where_the_noise_does(effort):
    rows, truth = wave(12_000, 2)
    noisy = truth + np.where(rows[:, 0] > 0, 0.4, 0.1) * np.random.default_rng(1).normal(
        size=12_000
    )
    mean, std = (
        MultiscaleRegressor(n_clusters=16, random_state=0, effort=effort)
        .fit(rows[:6000], noisy[:6000])
        .predict(rows[6000:], True)
    )
    assert 0.93 < np.mean(np.abs(mean - noisy[6000:]) < 1.96 * std) < 0.97
    assert std[rows[6000:, 0] > 0.5].mean() > 3 * std[rows[6000:, 0] < -0.5].mean()


@given(seeds, families, coarses, st.integers(1, 12), st.sampled_from([0, 1e-3]))
def test_the_bound_holds_for_functions_of_known_norm(seed, family, coarse, n_clusters, alpha):
    rng = np.random.default_rng(seed)
    sites, weights = np.vstack([Z[:2], rng.normal(size=(2, 3))]), rng.normal(size=4)
    norm = np.sqrt(weights @ reference_gram(family, sites, sites, 0.5) @ weights)
    model = MultiscaleRegressor(
        named_kernel(family, 0.5), alpha, None, n_clusters, coarse=coarse, random_state=0
    )
    model.fit(X[:150], reference_gram(family, X[:150], sites, 0.5) @ weights)
    queries = np.vstack([Z, X[:10]])
    error = np.abs(model.predict(queries) - reference_gram(family, queries, sites, 0.5) @ weights)
    bound = model.error_bound(queries, norm)
    assert np.all(error <= bound)
    assert np.all(model.error_bound(queries) <= bound * (1 + 1e-6))
    assert alpha or bound[-10:].max() < 1e-4


@pytest.mark.parametrize("coarse", ["kernel", "polynomial", None])
def test_refit_is_a_new_fit_without_a_new_factor(coarse, monkeypatch, tmp_path):
    rows, targets = np.vstack([X, X[:50]]), np.random.default_rng(0).normal(size=(650, 2)) + 9
    expected = regressor(coarse=coarse).fit(rows, targets).predict(Z, True)
    model = regressor(coarse=coarse).fit(rows, rows[:, 0])
    model.save(tmp_path)
    assert_allclose(raykern.load(tmp_path).refit(targets).predict(Z, True), expected, atol=1e-7)
    monkeypatch.setattr(CpuPoints, "cholesky", pytest.fail)
    assert_allclose(model.refit(targets).predict(Z, True), expected, atol=1e-7)
    with pytest.raises(ValueError, match="650 rows and y has 3"):
        model.refit([1, 2, 3])
    assert_allclose(model.predict(Z), expected[0], atol=1e-7)
    assert sum(worker["clusters"] for worker in worker_status(model)) == 5


def test_partial_fit_extends_the_factor_to_that_of_a_whole_fit(monkeypatch):
    whole, model = (
        regressor(1, coarse=None).fit(X, y),
        regressor(1, coarse=None).fit(X[:500], y[:500]),
    )
    with monkeypatch.context() as patch:
        patch.setattr(CpuPoints, "cholesky", pytest.fail)
        model.partial_fit(X[500:501], y[500:501]).partial_fit(X[501:], y[501:])
    assert_allclose(model.predict(Z), whole.predict(Z), atol=1e-9)
    assert_allclose(model.error_bound(Z, 1), whole.error_bound(Z, 1), atol=1e-9)
    whole.fit(np.vstack([X, X[:9]]), np.append(y, np.ones(9)))
    assert_allclose(model.partial_fit(X[:9], np.ones(9)).predict(Z), whole.predict(Z), atol=1e-9)


@pytest.mark.parametrize(("n_clusters", "overlap"), [(1, 0.5), (4, 0), (40, 0.5)])
def test_crowded_clusters_split_and_every_row_is_still_interpolated(n_clusters, overlap, tmp_path):
    more, truth = wave(2400, seed=2)
    more[:1200] = np.abs(more[:1200]) / 2
    model = regressor(n_clusters, 0, overlap=overlap).fit(X, y)
    for rows in np.split(np.arange(2400), [5, 1200, 1300]):
        model.partial_fit(more[rows], truth[rows])
    model.save(tmp_path)
    loaded, rows = raykern.load(tmp_path), np.vstack([X, more])
    assert loaded.n_clusters_ == model.n_clusters_ > n_clusters
    for fitted in model, loaded:
        assert_allclose(fitted.predict(rows), np.append(y, truth), atol=1e-5)
    assert rmse(loaded.refit(rows[:, 0] ** 2).predict(Z / 2), Z[:, 0] ** 2 / 4) < 0.01


def test_a_classifier_takes_promised_labels_later_and_names_others():
    labels = np.digitize(y, [0, 0.8])
    early = labels < 2
    model = MultiscaleClassifier(Matern(), 0.1).partial_fit(
        X[early], labels[early], classes=[0, 1, 2]
    )
    assert model.partial_fit(X[~early], labels[~early]).score(X, labels) > 0.9
    with pytest.raises(ValueError, match="new label, 7, at row 1"):
        model.partial_fit(X[:2], [0, 7])
    assert_array_equal(model.classes_, [0, 1, 2])


@pytest.mark.parametrize("call", ["predict", "refit"])
def test_room_for_all_factors_but_one_costs_one_rebuild_a_scan(call, monkeypatch):
    monkeypatch.setenv("RAYKERN_FACTOR_MB", "3")  # 19 packed factors of 200 rows, in float64
    monkeypatch.setattr("raykern.linalg.cpu.has_avx512", lambda: False)
    rows, targets = wave(4000)
    model = regressor(20, overlap=0, n_workers=1).fit(rows, targets)
    assert worker_status(model)[0]["factors"] == 19
    built, cholesky = [], CpuPoints.cholesky
    monkeypatch.setattr(CpuPoints, "cholesky", lambda *given: built.append(1) or cholesky(*given))
    for _ in range(5):
        model.predict(rows, True) if call == "predict" else model.refit(targets)
    assert len(built) == 5

    # Factors that are no longer asked for give way to those that are.
    wanted = model._result.fits[0].plan.router.labels(model._result.fits[0].plan.points(rows)) == 0
    for _ in range(5):
        model.predict(rows[wanted], True)
    assert len(built) <= 7


@pytest.mark.parametrize("overlap", [0, 0.5])
@small_and_large("n", 1800, 6000)
def test_rows_in_time_order_keep_the_router_shallow(n, overlap):
    rng = np.random.default_rng(0)
    rows, targets = np.column_stack([np.arange(n) / 20, rng.random(n)]), rng.random(n)
    model = MultiscaleRegressor(Matern(0.5), 0, None, 2, overlap, None, random_state=0)
    for part in np.split(np.arange(n), n // 30):
        model.partial_fit(rows[part], targets[part])
    assert model.n_clusters_ > n / 24
    assert max(map(len, model._result.fits[0].plan.router.paths.values())) <= 2 + 1.5 * np.log2(
        model.n_clusters_
    )
    assert_allclose(model.predict(rows), targets, atol=1e-8)
    assert_allclose(model.refit(rows[:, 1]).predict(rows), rows[:, 1], atol=1e-8)


def test_a_fit_keeps_its_first_factors_in_place_of_an_older_models():
    factor, cache = SimpleNamespace(triangle=SimpleNamespace(nbytes=10)), FactorCache(30)
    for model in "old", "new":
        for cluster in range(5):
            cache.put((model, cluster), factor, is_fitted=True)
        assert [j for j in range(5) if cache.get((model, j))] == [0, 1, 2]
