import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import raykern
from raykern import TransportMap, match
from tests.support import clouds, rmse


@pytest.mark.parametrize(("n", "method"), [(1, "auto"), (300, "exact"), (3500, "multiscale")])
def test_alpha_zero_carries_each_sample_onto_the_other(n, method, tmp_path):
    X, Y = clouds(n, 2)
    model = TransportMap(method, random_state=0).fit(X, Y)
    partners = Y[match(X, Y, method).indices]
    model.save(tmp_path)
    for fitted in model, raykern.load(tmp_path):
        assert_allclose(fitted.transform(X), partners, atol=1e-7)
        assert_allclose(fitted.inverse_transform(partners), X, atol=1e-7)


def test_smoothing_is_nearer_the_known_map_between_gaussians():
    X, U, Z = np.random.default_rng(0).normal(size=(3, 1000, 3))
    A = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 0.5]])
    exact, smooth = (TransportMap(alpha=a, random_state=0).fit(X, U @ A + 5) for a in (0, "auto"))
    error = rmse(smooth.transform(Z), Z @ A + 5)
    assert error < min(0.2, 0.8 * rmse(exact.transform(Z), Z @ A + 5))
    assert rmse(smooth.inverse_transform(Z @ A + 5), Z) < 0.2


def test_a_small_source_goes_to_its_partners_means_and_a_large_one_onto_the_target():
    few, many = np.array([[0.0], [1], [2]]), np.arange(10.0, 16)[:, None]
    model = TransportMap().fit(few, many)
    assert_allclose(model.transform(few), [[10.5], [12.5], [14.5]])
    assert_allclose(model.inverse_transform(many), np.repeat(few, 2, axis=0), atol=1e-9)
    X, Y = clouds(250, 2)
    moved = TransportMap("swap").fit(X, Y[:100]).transform(X)
    counts = np.isclose(moved[:, None], Y[:100], atol=1e-7).all(axis=2).sum(axis=0)
    assert set(counts) == {2, 3}


@pytest.mark.parametrize("weighted", [False, True])
def test_rows_go_to_the_barycentres_of_the_optimal_plan(weighted, tmp_path):
    (X, Y), rng = clouds(250, 2), np.random.default_rng(0)
    Y, (a, b) = Y[:110], (rng.lognormal(0, 2 * weighted, n) for n in (250, 110))
    a[:5] *= not weighted
    a[5] *= 1e-12 if weighted else 1
    model = TransportMap().fit(X, Y, *((a, 7 * b) if weighted else ()))
    a, b = a / a.sum(), b / b.sum()
    plan = ot.emd(a, b, ot.dist(X, Y))
    assert model.cost_ == pytest.approx(np.vdot(plan, ot.dist(X, Y)), rel=1e-9)
    model.save(tmp_path)
    for fitted in model, raykern.load(tmp_path):
        assert_allclose(fitted.transform(X[6:]), plan[6:] @ Y / a[6:, None], atol=1e-6)
        assert_allclose(fitted.inverse_transform(Y), plan.T @ X / b[:, None], atol=1e-6)


def test_smoothing_follows_the_weights():
    X, Y = np.random.default_rng(0).normal(size=(2, 1500, 2))
    tilted = TransportMap(alpha="auto", random_state=0).fit(X, Y, target_weight=np.exp(Y[:, 0] / 2))
    assert rmse(tilted.transform(X), X + [0.5, 0]) < 0.12


def test_weights_count_in_unequal_dimensions_too():
    X, Y = clouds(200, 1)[0], clouds(200, 3)[1]
    assert TransportMap().fit(X, Y, target_weight=Y[:, 0] > 0).transform(X)[:, 0].min() > 0


@pytest.mark.parametrize(
    ("method", "weights", "cause"),
    [
        ("auto", {"target_weight": np.ones(3)}, "Y has 20 rows and target_weight has shape"),
        ("auto", {"sample_weight": np.zeros(20)}, "sample_weight is zero in every row"),
        ("swap", {"sample_weight": np.arange(20)}, "With weights, method must be"),
    ],
)
def test_bad_weights_are_named(method, weights, cause):
    with pytest.raises(ValueError, match=cause):
        TransportMap(method).fit(*clouds(20, 2), **weights)


def test_wrong_column_counts_are_named():
    model = TransportMap().fit(*clouds(20, 2))
    with pytest.raises(ValueError, match="3 features"):
        model.transform(np.ones((1, 3)))
    with pytest.raises(ValueError, match="W has 3 columns"):
        model.inverse_transform(np.ones((1, 3)))


def test_unequal_dimensions():
    X, Y = clouds(200, 1)[0], clouds(200, 3)[1]
    model = TransportMap().fit(X, Y)
    assert_allclose(np.sort(model.transform(X), axis=0), np.sort(Y, axis=0), atol=1e-7)
    assert_allclose(model.inverse_transform(model.transform(X)), X, atol=1e-6)
    assert TransportMap(alpha="auto").fit(Y, X).transform(Y).shape == (200, 1)


def test_frames_come_back_with_the_targets_names_and_return_by_name(tmp_path):
    X, Y = clouds(40, 2)
    X, Y = pd.DataFrame(X, range(100, 140), ["a", "b"]), pd.DataFrame(Y, columns=["u", "v"])
    model = TransportMap().set_output(transform="pandas")
    moved = model.fit_transform(X, Y)
    assert (list(moved.columns), list(moved.index)) == (["u", "v"], list(X.index))
    for W in moved, moved[["v", "u"]], moved.set_axis(["p", "q"], axis=1):
        assert_allclose(model.inverse_transform(W), X, atol=1e-7)
    assert model.transform(Z=X).equals(moved)
    model.save(tmp_path)
    assert list(raykern.load(tmp_path).get_feature_names_out()) == ["u", "v"]
    with pytest.raises(ValueError, match="not equal to feature_names_in_"):
        model.get_feature_names_out(["b", "a"])
    pipeline = make_pipeline(StandardScaler(), TransportMap()).fit(X, Y.to_numpy())
    assert list(pipeline.get_feature_names_out()) == ["transportmap0", "transportmap1"]
