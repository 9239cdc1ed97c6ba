"""Rows along a track, or in time order."""

import numpy as np
import pandas as pd
import pytest

from raykern import MultiscaleClassifier, MultiscaleRegressor
from tests.support import accuracy, cover, rmse

TIMES = np.linspace(0, 40, 2000)
TRACK = np.column_stack([np.sin(TIMES), np.sin(TIMES * 0.618)])
FIELD = np.sin(9 * TRACK[:, 0]) * np.cos(7 * TRACK[:, 1]) + np.sin(4 * TIMES) / 2
OPTIONS = {"kernel": "matern32", "scaling": "standard", "effort": "fast", "trees": False}


def test_the_error_on_runs_is_reported_beside_that_on_rows(command):
    is_held = np.arange(2000) // 64 % 8 == 3
    model = MultiscaleRegressor(**OPTIONS, random_state=0).fit(TRACK[~is_held], FIELD[~is_held])
    scores = model.validation_
    assert scores["held_out"] == "rows" and scores["runs_rmse"] > 3 * scores["rmse"]
    assert scores["runs_rmse"] == pytest.approx(
        rmse(model.predict(TRACK[is_held]), FIELD[is_held]), rel=0.5
    )
    model.save("m")
    assert "leave-runs-out rmse" in command("inspect", "m")[1]


def test_a_classifier_reports_them_too_and_shuffled_rows_have_none():
    model, order = (
        MultiscaleClassifier(**OPTIONS, random_state=0),
        np.random.default_rng(0).permutation(2000),
    )
    scores = model.fit(TRACK, FIELD > 0).validation_
    assert scores["runs_accuracy"] < scores["accuracy"] - 0.1
    assert "runs_accuracy" not in model.fit(TRACK[order], FIELD[order] > 0).validation_


def test_a_resumed_fit_reports_the_same(tmp_path):
    model = MultiscaleRegressor(**OPTIONS, random_state=0, checkpoint=tmp_path)
    first = model.fit(TRACK, FIELD).validation_["runs_rmse"]
    assert model.fit(TRACK, FIELD).validation_["runs_rmse"] == first


@accuracy
def test_a_trend_that_held_at_the_edges_is_not_counted_as_doubt():
    """It rises by 3 on average. Where a smooth term ties with it, that term's own doubt is more."""
    dates = pd.DataFrame({"date": pd.date_range("1959-01-01", periods=468, freq="MS")})
    months, covers, sizes = np.arange(468), [], []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        level = 0.1 * months + 3 * np.sin(np.pi * months / 6) + rng.normal(0, 0.12, 468).cumsum()
        level += rng.normal(0, 0.2, 468)
        model = MultiscaleRegressor(random_state=seed).fit(dates[:-60], level[:-60])
        mean, std = model.predict(dates[-60:], return_std=True)
        covers.append(cover(mean, std, level[-60:]))
        sizes.append(std.mean())
    assert np.mean(covers) > 0.85 and np.median(sizes) < 2
