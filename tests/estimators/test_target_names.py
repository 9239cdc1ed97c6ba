"""Targets that have names are matched by them."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from raykern import Chain, KernelRegressor
from tests.support import fixed, wave

X, y = wave(120)
FEATURES = pd.DataFrame(X, columns=list("abc"))
FITTED, OTHER = ["price", "days", "size"], ["days", "size", "price"]
FRAME = FEATURES.assign(price=90 + y, days=X[:, 1], size=-5 * y)
GAPS = FRAME.assign(days=FRAME.days.mask(FRAME.index % 7 == 0))


@pytest.mark.parametrize("frame", [FRAME, GAPS], ids=["one model", "groups"])
@pytest.mark.parametrize("count", [3, 40])
def test_partial_fit_takes_columns_and_frames_in_any_order(frame, count):
    model, new = fixed().fit(frame[:80], FITTED), frame[80 : 80 + count]
    expected = copy.deepcopy(model).partial_fit(new, new[FITTED].to_numpy()).predict(FEATURES)
    for targets in OTHER, new[OTHER], new[OTHER].rename(columns=str.upper):
        assert_allclose(copy.deepcopy(model).partial_fit(new, targets).predict(FEATURES), expected)


@pytest.mark.parametrize(
    "model",
    [fixed(), fixed(KernelRegressor), Chain([("all", fixed(), None)])],
    ids=lambda model: type(model).__name__,
)
def test_score_takes_them_in_any_order(model):
    expected = r2_score(FRAME[FITTED], model.fit(FRAME, FITTED).predict(FEATURES))
    assert expected > 0.9
    assert_allclose([model.score(FRAME, y) for y in (FRAME[OTHER], OTHER)], expected)


def test_other_names_go_by_position_unless_a_fitted_one_stands_elsewhere():
    model = fixed().fit(FRAME, FITTED)
    assert model.score(FRAME, FRAME[FITTED].add_prefix("new_")) == model.score(FRAME, FITTED)
    for call in model.score, model.partial_fit:
        with pytest.raises(ValueError, match="targets are 'price', 'days', 'size'.*'cost'"):
            call(FRAME, FRAME[OTHER].rename(columns={"price": "cost"}))


@pytest.mark.parametrize("frame", [FRAME, GAPS], ids=["one model", "groups"])
def test_refit_answers_in_the_order_of_its_own_targets(frame):
    model = fixed().fit(frame, FITTED)
    before = pd.DataFrame(model.predict(FEATURES), columns=FITTED)
    assert_allclose(model.refit(frame[OTHER]).predict(FEATURES), before[OTHER], atol=1e-9)
    assert model.score(frame, frame[FITTED]) > 0.9
    assert_allclose(model.refit(frame[FITTED]).predict(FEATURES), before, atol=1e-9)


def test_the_command_scores_each_target_against_its_own_predictions(command):
    FRAME.to_csv("d.csv", index=False)
    fixed().fit(FRAME, FITTED).save("m")
    out = command("evaluate", "m", "d.csv", *(f"--target={name}" for name in OTHER))[1]
    scores = dict(line.split(": ") for line in out.splitlines())
    assert np.min([float(scores[f"r2 of {name}"]) for name in FITTED]) > 0.9
