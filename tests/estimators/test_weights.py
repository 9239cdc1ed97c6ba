import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Gaussian, Matern
from tests.support import fixed, rmse, seeds, small_and_large, wave

Z, TRUTH = wave(300, seed=9)


def untuned(n_clusters=1, **options):
    return fixed(kernel=Matern(), alpha=0.05, n_clusters=n_clusters, **options)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_one_weighted_cluster_is_kernel_ridge_through_updates_and_a_save(scale, tmp_path):
    X, y = wave(200, noise=0.1)
    X[170:] = X[:30]
    weights = scale * np.random.default_rng(0).lognormal(size=200)
    reference = KernelRidge(alpha=0.01, kernel="rbf", gamma=2)
    model = MultiscaleRegressor(Gaussian(0.5), 0.01, None, 1, coarse=None)
    model.fit(X[:150], y[:150], weights[:150]).save(tmp_path / "m")
    model = raykern.load(tmp_path / "m").partial_fit(X[150:], y[150:], weights[150:])
    assert_allclose(model.predict(Z), reference.fit(X, y, weights).predict(Z), atol=1e-8)
    assert_allclose(
        model.refit(y**2).predict(Z), reference.fit(X, y**2, weights).predict(Z), 0, 1e-8
    )
    assert model.alpha_ == 0.01


@given(seeds, st.integers(1, 6), st.sampled_from(["kernel", "polynomial", None]))
def test_a_whole_number_weight_is_so_many_repeats(seed, n_clusters, coarse):
    X, y = wave(200, noise=0.1, seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, 200)
    weighted = untuned(n_clusters, coarse=coarse).fit(X, y, counts)
    repeated = untuned(n_clusters, coarse=coarse).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_allclose(weighted.predict(Z), repeated.predict(Z), atol=1e-8)


def test_a_row_of_no_weight_is_dropped_whatever_it_holds():
    X, y = wave(200, noise=0.1)
    expected = MultiscaleRegressor(random_state=0).fit(X[20:], y[20:]).predict(Z)
    X[:10], y[10:20] = np.nan, np.inf
    model = MultiscaleRegressor(random_state=0).fit(X, y, np.arange(200) >= 20)
    assert_array_equal(model.predict(Z), expected)


@small_and_large("effort", "fast", "default")
def test_tuning_and_validation_follow_the_weights_and_not_their_scale(effort):
    X, y = wave(600)
    noise = np.where(np.arange(600) % 2, 0.01, 1.0)
    y += noise * np.random.default_rng(1).standard_normal(600)
    plain, small, large = (
        MultiscaleRegressor(random_state=0, effort=effort).fit(X, y, weights)
        for weights in (None, 2**-30 / noise**2, 2**30 / noise**2)
    )
    assert rmse(small.predict(Z), TRUTH) < 0.1 * rmse(plain.predict(Z), TRUTH)
    assert_array_equal(small.predict(Z), large.predict(Z))
    assert_allclose(small.validation_["rmse"], np.mean(noise**-2) ** -0.5, rtol=0.3)


def test_a_column_of_weights_in_a_frame_in_parquet_and_in_the_command(command):
    X, y = wave(300, noise=0.1)
    weights = np.random.default_rng(0).exponential(size=300) * (np.arange(300) % 7 > 0)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, w=weights)
    frame.to_parquet("data.parquet", row_group_size=70)
    queries, options = frame[list("abc")], {"kernel": "matern32", "alpha": 0.05, "n_clusters": 3}
    model = MultiscaleRegressor(**options, scaling="standard", random_state=0, backend="local")
    expected = model.fit(queries, y, weights).predict(queries)
    assert np.abs(model.fit(queries, y).predict(queries) - expected).max() > 0.01
    assert_allclose(model.fit(frame, "y", "w").predict(queries), expected, atol=1e-8)
    assert list(model.feature_names_in_) == list("abc")
    assert_allclose(model.fit("data.parquet", "y", "w").predict(queries), expected, atol=1e-6)
    words = "--kernel matern32 --alpha 0.05 --n-clusters 3 --backend local --sample-weight w"
    words += " --scaling standard"
    assert command("fit", "data.parquet", "--target", "y", "--out", "m", *words.split())[0] == 0
    assert_allclose(raykern.load("m", "local").predict(queries), expected, atol=1e-8)


def test_class_weights_are_sample_weights_and_find_a_rare_class(command):
    X, y = wave(900, noise=0.5)
    labels = np.where(y > 1.6, "rare", "usual")
    weights = 450 / pd.Series(labels).map(pd.Series(labels).value_counts()).to_numpy()
    model = MultiscaleClassifier("matern32", scaling="standard", random_state=0, effort="fast")
    recall = model.fit(X, labels).validation_["recall"]["rare"]
    expected = model.fit(X, labels, weights).predict_proba(Z)
    model.set_params(class_weight="balanced").fit(X, labels)
    assert_allclose(model.predict_proba(Z), expected, atol=1e-6)
    assert model.validation_["recall"]["rare"] > recall + 0.4
    pd.DataFrame(X).add_prefix("x").assign(y=labels).to_csv("data.csv", index=False)
    fit = (
        "fit",
        "data.csv",
        "--target",
        "y",
        "--out",
        "m",
        "--kernel=matern32",
        "--scaling=standard",
        "--class-weight",
    )
    assert command(*fit, "rare=12")[0] == 0
    assert (model := raykern.load("m", "local")).class_weight == {"rare": 12}
    assert model.validation_["recall"]["rare"] > recall + 0.4
    for wrong, message in ("rear=2", "names 'rear'"), ("2", "LABEL=WEIGHT"):
        code, _, error = command(*fit, wrong)
        assert code == 2 and message in error


def test_metadata_routing_hands_each_fold_its_weights():
    X, y = wave(90, noise=0.1)
    weights, train = np.linspace(0.1, 3, 90), slice(30, 90)
    with sklearn.config_context(enable_metadata_routing=True):
        model = untuned().set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        steps = make_pipeline(StandardScaler().set_fit_request(sample_weight=False), model)
        score = make_scorer(r2_score).set_score_request(sample_weight=True)
        found = cross_validate(
            steps,
            X,
            y,
            cv=3,
            scoring=score,
            params={"sample_weight": weights},
            return_estimator=True,
        )
    expected = untuned().fit(X[train], y[train], weights[train]).predict(Z)
    assert_allclose(found["estimator"][0].predict(Z), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[1, -1, np.ones(18)], "-1.0 at row 1"),
        (np.r_[np.ones(19), np.nan], "nan at row 19"),
        (np.ones(19), "20 rows"),
        (np.zeros(20), "weight of zero"),
        ("w", "not a table"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        untuned().fit(*wave(20), weights)


def test_a_huge_weight_pins_its_row_and_does_not_take_over_the_tuning():
    X, y = wave(250, noise=0.05)
    plain = rmse(MultiscaleRegressor(random_state=0).fit(X, y).predict(Z), TRUTH)
    with pytest.warns(UserWarning, match="as much as 1 row"):
        model = MultiscaleRegressor(random_state=0).fit(X, y, np.r_[1e9, np.ones(249)])
    assert rmse(model.predict(Z), TRUTH) < 1.5 * plain
    assert_allclose(model.predict(X[:1]), y[0], atol=1e-5)
