"""One default fit of each estimator. The oldest dependencies run these too."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from tests.support import clouds, shops, wave

FRAME, PRICE = shops(280)
X, y = wave(280)


def copies(model, folder):
    model.save(folder)
    return model, raykern.load(folder), pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("model", "rows", "targets"),
    [
        (raykern.MultiscaleRegressor(n_clusters=2, random_state=0), FRAME, PRICE),
        (raykern.MultiscaleClassifier(random_state=0), FRAME[100:], PRICE[100:] > 4.5),
        (raykern.KernelRegressor(n_centers=60, random_state=0), X[100:], y[100:]),
        (raykern.KernelClassifier(random_state=0), X[100:], y[100:] > 0.3),
        (raykern.Chain([(str(j), raykern.KernelRegressor(), j) for j in (0, 2)]), X[100:], y[100:]),
    ],
    ids=lambda own: type(own).__name__,
)
def test_a_predictor_learns_and_is_saved(model, rows, targets, tmp_path):
    for each in copies(model.fit(rows[50:], targets[50:]), tmp_path):
        assert each.score(rows[:50], targets[:50]) > 0.8


def test_samplers_keep_the_mean(tmp_path):
    for each in copies(raykern.Sampler(random_state=0).fit(FRAME[:120]), tmp_path / "plain"):
        assert_allclose(each.sample(500).area.mean(), FRAME.area[:120].mean(), rtol=0.05)
    sampler = raykern.ConditionalSampler(random_state=0).fit(X[:120, 0], pd.Series(y[:120]))
    for each in copies(sampler, tmp_path / "conditional"):
        assert_allclose(each.sample(0.5, 500).mean(), np.sin(1.5) + 1 / 3, atol=0.25)


def test_a_map_carries_its_rows_and_clusters_are_even(tmp_path):
    source, target = clouds(60, 2)
    for each in copies(raykern.TransportMap().fit(source, target), tmp_path):
        assert_allclose(np.sort(each.transform(source), 0), np.sort(target, 0), atol=1e-6)
    assert np.bincount(raykern.BalancedClustering(4).fit_predict(X)).tolist() == [70] * 4
