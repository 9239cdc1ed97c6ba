import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_friedman1

import raykern
from raykern import KernelRegressor, MultiscaleRegressor
from raykern.kernels.ranges import Ranges
from tests.support import rmse, small_and_large, wave

X, y = make_friedman1(1500, 5, random_state=0)
FRAME = pd.DataFrame(X, columns=list("abcde"))


@pytest.fixture(scope="module")
def clean():
    return MultiscaleRegressor(n_clusters=2, random_state=0).fit(FRAME[:1000], y[:1000])


@small_and_large("column", *"abcde")
def test_a_fill_value_in_a_query_is_named_and_its_deviation_admits_it(clean, column, tmp_path):
    clean.save(tmp_path)
    for model in clean, raykern.load(tmp_path):
        with pytest.warns(UserWarning, match=f"Column '{column}' has -9999 at row 0"):
            mean, std = model.predict(FRAME[1000:1100].assign(**{column: -9999}), return_std=True)
        assert np.mean(np.abs(mean - y[1000:1100]) < 1.96 * std) > 0.9


@small_and_large("fill", -9999, 1e20)
def test_a_fill_value_in_training_is_named_and_costs_little(clean, fill):
    spoilt = FRAME[:1000].copy()
    spoilt.loc[77, "b"] = fill
    with pytest.warns(UserWarning, match="Column 'b' has .* at row 77"):
        model = MultiscaleRegressor(n_clusters=2, random_state=0).fit(spoilt, y[:1000])
    errors = [rmse(each.predict(FRAME[1000:]), y[1000:]) for each in (model, clean)]
    assert errors[0] < errors[1] + 0.002 * y.std()  # seeds alone differ by half of that


@pytest.mark.parametrize("scaling", ["auto", "standard", "erfinv", None])
@pytest.mark.parametrize(
    "kind", [MultiscaleRegressor, lambda **given: KernelRegressor(n_centers=30, **given)]
)
def test_a_constant_column_has_no_effect(kind, scaling):
    model = kind(kernel="matern32", scaling=scaling, random_state=0).fit(
        FRAME[:210].assign(year=2023), y[:210]
    )
    now, later = (FRAME[1000:1050].assign(year=year) for year in (2023, 2123))
    with warnings.catch_warnings(action="error"):
        assert_allclose(model.predict(later), model.predict(now), atol=1e-9)
    assert not model.gradient(now)[:, -1].any()


def test_one_huge_cell_leaves_the_clusters_their_size():
    rows, targets = wave(3200, 2)
    rows[5, 0] = 1e12
    with pytest.warns(UserWarning, match="at row 5"):
        model = MultiscaleRegressor("matern32", 0.01, "standard", random_state=0).fit(rows, targets)
    assert max(len(part.open().ids) for part in model._result.fits[0].model.parts) < 1250


def test_a_real_trend_is_extrapolated_and_gradients_follow_far_out():
    rng = np.random.default_rng(0)
    rows = rng.random((600, 2))
    model = MultiscaleRegressor(random_state=0).fit(rows, 3 * rows[:, 0] + rng.normal(0, 0.1, 600))
    assert_allclose(model.predict([[1.2, 0.5], [-0.2, 0.5]]), [3.6, -0.6], atol=0.15)
    far, step = np.array([[7.0, 0.5]]), np.array([1e-4, 0])
    with pytest.warns(UserWarning, match="Column 0 has 7"):
        slope = (model.predict(far + step) - model.predict(far - step)) / 2e-4
        assert_allclose(model.gradient(far)[:, 0], slope, rtol=1e-4)


def test_later_rows_widen_the_ranges():
    time = np.arange(900.0)[:, None]
    rows, targets = np.hstack([time, time > 500]), np.sin(time[:, 0] / 9)
    model = MultiscaleRegressor("matern32", 0, "standard").fit(rows[:100], targets[:100])
    with warnings.catch_warnings(action="error"):
        model.partial_fit(rows[100:], targets[100:])
        assert_allclose(
            model.predict(rows[600:-1] + [0.5, 0]), np.sin((time[600:-1, 0] + 0.5) / 9), atol=0.02
        )


def test_tails_far_groups_and_rare_flags_are_no_fill_values():
    rng = np.random.default_rng(0)
    real = (
        rng.lognormal(0, 2, 5000),
        rng.normal(size=5000) + 1e4 * (rng.random(5000) < 0.02),
        rng.random(5000) < 0.001,
    )
    assert not Ranges.of(rows := np.column_stack(real)).far(rows).any()
    coded = np.where(rng.random(5000) < 0.2, rng.choice([-9999, 999], 5000), rng.random(5000))[
        :, None
    ]
    assert (Ranges.of(coded).far(coded) == (np.abs(coded) > 1)).all()
