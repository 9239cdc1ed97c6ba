import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.data.rows import Rows
from raykern.tuning.choosing import Tuner, fixed_scalings
from raykern.tuning.options import Options
from tests.support import FIXED_FLAGS, accuracy, cover, fixed, rmse, shops, wave

EFFORTS = "fast", "default", "best"


@accuracy
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_more_effort_is_no_worse_and_the_least_beats_trees(noise):
    X, y = make_friedman1(5200, noise=noise, random_state=0)
    train, test = slice(3200), slice(3200, None)
    models = [MultiscaleRegressor(effort=e, random_state=0) for e in EFFORTS]
    trees, fast, default, best = (
        rmse(model.fit(X[train], y[train]).predict(X[test]), y[test])
        for model in [HistGradientBoostingRegressor(random_state=0), *models]
    )
    assert fast < trees and default < 1.02 * fast and best < 1.02 * default


def test_more_effort_has_larger_clusters():
    assert [fixed(effort=e).fit(*wave(3200)).n_clusters_ for e in EFFORTS] == [7, 4, 1]


def test_the_best_effort_keeps_every_metric_that_the_default_learns():
    X, y = wave(300, 4, noise=0.1)

    def gains(effort):
        options, rng = Options(effort=effort), np.random.default_rng(0)
        scalings = fixed_scalings(rows := Rows(X, y[:, None]), options)
        metrics = Tuner(rows, scalings, len(X), options, None, rng).proposer.metrics()
        return [metric.points(X[:5]) for metric in metrics]

    default, best = gains("default"), gains("best")
    assert len(best) == len(default) + 2
    assert_array_equal(best[: len(default)], default)


@accuracy
def test_a_fast_fit_is_scored_and_calibrated_as_any_other():
    X, y = wave(7000, 5, noise=0.2)
    model = MultiscaleRegressor(effort="fast", random_state=0).fit(X[:5000], y[:5000])
    mean, std = model.predict(X[5000:], return_std=True)
    assert model.validation_["rmse"] == pytest.approx(rmse(mean, y[5000:]), rel=0.1)
    assert 0.93 < cover(mean, std, y[5000:]) < 0.97


def test_a_fast_fit_still_interpolates_and_holds_out_groups():
    (X, y), model = wave(190, 3, noise=0.1), MultiscaleRegressor(n_clusters=4, effort="fast")
    assert_allclose(model.set_params(alpha=0).fit(X, y).predict(X), y, atol=1e-6)
    model.set_params(alpha="auto").fit(X, y, groups=np.arange(190) % 40)
    assert model.validation_["held_out"] == "groups"


def test_a_number_of_clusters_overrides_the_effort():
    X, y = wave(300)
    assert fixed(MultiscaleClassifier, n_clusters=3, effort="best").fit(X, y > 0).n_clusters_ == 3


def test_an_unknown_effort_names_the_known_ones(command):
    with pytest.raises(ValueError, match=r"effort.*'fast'.*'default'.*'best'"):
        MultiscaleRegressor(effort="high").fit(*wave(20))
    code, _, err = command("fit", "absent.csv", "--target", "y", "--out", "m", "--effort", "high")
    assert code == 2 and "--effort" in err and "best" in err


def test_the_command_passes_the_effort_on_and_the_folder_keeps_it(command):
    frame, price = shops(1600)
    frame.assign(price=price).to_csv("shops.csv", index=False)
    code, out, _ = command(
        "fit", "shops.csv", "--target=price", "--out=m", "--effort=fast", *FIXED_FLAGS
    )
    loaded = raykern.load("m")
    assert (code, loaded.effort, loaded.n_clusters_) == (0, "fast", 4)
    assert "effort fast" in " ".join(out.replace(":", " ").split())
