"""Queries that are farther from the rows than those are from each other."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import raykern
from raykern import MultiscaleRegressor
from raykern.data.rows import Rows
from raykern.kernels.scaling import fit_scalings
from raykern.tuning.geometry import Geometry
from raykern.tuning.options import Options
from raykern.tuning.sample import Sample
from raykern.tuning.splitters import split
from tests.support import cover, over_seeds, rmse, small_and_large


@small_and_large("effort", "fast", "default")
def test_a_forecast_is_no_worse_than_a_recent_mean_and_admits_its_error(effort, tmp_path):
    """Hourly temperatures of spring to autumn: a season, a day, and weather that lasts days."""
    rng, hours = np.random.default_rng(0), np.arange(4400)
    weather = np.convolve(rng.normal(size=4700), np.exp(-np.arange(301) / 30), "valid")
    y = 55 + 22 * np.sin(hours / 1400) + 3 * np.sin(hours * np.pi / 12) + 1.3 * weather
    model = MultiscaleRegressor(random_state=0, effort=effort).fit(hours[:4000, None], y[:4000])
    model.save(tmp_path)
    mean, std = raykern.load(tmp_path).predict(hours[4000:, None], return_std=True)
    naive = min(rmse(y[4000:], level) for level in (y[:4000].mean(), y[3832:4000].mean()))
    assert rmse(mean, y[4000:]) <= 1.2 * naive
    assert cover(mean, std, y[4000:]) >= 0.85
    assert std[-100:].min() > 3 * std[0]
    assert_allclose(model.predict(hours[4000:, None], True)[1], std)
    assert model.kernel_.length_scale > 0


@over_seeds
def test_a_trend_that_goes_on_is_extrapolated(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((600, 1))
    model = MultiscaleRegressor(random_state=seed).fit(X, 3 * X[:, 0] + rng.normal(0, 0.2, 600))
    assert_allclose(model.predict([[-0.15], [1.15]]), [-0.45, 3.45], atol=0.2)


@over_seeds
def test_deviations_between_boreholes_cover_the_errors(seed):
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(size=(3, 300)) * [[4], [4], [12]], rng.uniform(0, 7, 300)
    wells = np.column_stack([rng.random((14, 2)).repeat(100, 0), np.tile(np.arange(100) / 99, 14)])
    X = np.vstack([wells, rng.uniform(0.05, 0.95, (2000, 3))])
    y = np.cos(X @ waves + phases).sum(axis=1) / 12 + rng.normal(0, 0.05, len(X))
    model = MultiscaleRegressor(random_state=seed).fit(wells, y[:1400])
    assert cover(*model.predict(X[1400:], return_std=True), y[1400:]) >= 0.88


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@small_and_large("levels", (3, 3, 20), (3, 3, 50), (4,) * 5)
def test_between_the_levels_of_a_grid_it_rivals_a_gaussian_process(levels):
    def smooth(X):
        return np.exp(-((X - 0.3) ** 2).sum(axis=1)) + np.sin(1.5 * X.sum(axis=1))

    grid = np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in levels))))
    Z = np.random.default_rng(0).random((1000, len(levels)))
    peer = GaussianProcessRegressor(
        ConstantKernel(4.0) * RBF(1.0, (0.5, 3)), alpha=1e-8, normalize_y=True
    )
    mean, std = MultiscaleRegressor(random_state=0).fit(grid, smooth(grid)).predict(Z, True)
    assert rmse(mean, smooth(Z)) <= 1.5 * rmse(peer.fit(grid, smooth(grid)).predict(Z), smooth(Z))
    assert cover(mean, std, smooth(Z)) >= 0.85


def test_errors_that_add_up_over_a_grids_columns_are_covered():
    grid = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=5)))
    Z = np.random.default_rng(0).random((1000, 5))
    model = MultiscaleRegressor(random_state=0).fit(grid, np.sin(2 * grid).sum(axis=1))
    assert cover(*model.predict(Z, True), np.sin(2 * Z).sum(axis=1)) >= 0.85


@small_and_large("effort", "fast", "default")
def test_a_calm_last_stretch_does_not_make_a_forecast_sure(effort):
    rng, hours = np.random.default_rng(0), np.arange(6000)
    weather = np.convolve(rng.normal(size=6300), np.exp(-np.arange(301) / 30), "valid")
    y = weather * np.where((hours >= 3000) & (hours < 4800), 0.4, 1) + rng.normal(0, 0.3, 6000)
    model = MultiscaleRegressor(random_state=0, effort=effort).fit(hours[:4800, None], y[:4800])
    assert cover(*model.predict(hours[4800:, None], True), y[4800:]) >= 0.85


def layout_of(X):
    return Geometry.of(X, fit_scalings(X, ["standard"])[0], np.random.default_rng(0))


def test_gaps_count_in_few_dimensions_and_plain_rows_are_neither_clumps_nor_a_grid():
    layouts = [layout_of(np.random.default_rng(d).random((5000, d))) for d in (1, 2, 3, 8)]
    assert_allclose([each.gap_weight for each in layouts], [1, 1, 0.5, 0], atol=0.2)
    assert not any(each.grid_columns or each.clumps is not None for each in layouts)


def test_a_table_of_grades_and_counts_has_no_gaps():
    rng = np.random.default_rng(0)
    month = rng.integers(0, 60, 3000)
    size = rng.integers(0, 60, 3000)
    X = np.column_stack([month, size, month // 3, size // 5, month + size > 60]).astype(float)
    assert layout_of(np.unique(X, axis=0)).gap_weight == 0
    assert layout_of(X + rng.random((3000, 5)) * [1, 1, 0, 0, 0]).gap_weight > 0


def test_no_holdout_is_predicted_from_a_row_of_its_fold():
    rng = np.random.default_rng(0)
    X = np.array(list(itertools.product(range(5), range(400))), float)
    (scaling,) = fit_scalings(X, ["standard"])
    sample = Sample.of(Rows(X, X[:, :1]), scaling, Options(), rng)
    folds = split(Geometry(0.5, None, [0]).gap_splitters(sample, scaling), [], rng, 0.5)
    assert_allclose(sum({fold.scale: fold.weight for fold in folds}.values()), 0.5)
    assert {"holes of 16", "holes of 200", "edges", "levels"} <= {fold.scale for fold in folds}
    for fold in folds:
        for holdout in fold.holdouts:
            assert np.isin(holdout.held, fold.removed).all()
            assert not np.isin(holdout.kept, fold.removed).any()


@over_seeds
def test_a_forecast_of_a_rising_season_goes_on_rising_and_covers(seed):
    t, rng = np.arange(360) / 12, np.random.default_rng(0)
    y = 1.5 * t + 0.012 * t**2 + 3 * np.sin(2 * np.pi * t) + rng.normal(0, 0.3, 360)
    model = MultiscaleRegressor(random_state=seed).fit(t[:300, None], y[:300])
    mean, std = model.predict(t[300:, None], return_std=True)
    assert rmse(mean, y[300:]) < rmse(y[276:300].mean(), y[300:]) / 1.5
    assert cover(mean, std, y[300:]) >= 0.85 and std.mean() < 2 * rmse(mean, y[300:])


def test_trees_do_not_flatten_a_forecast():
    t, rng = np.linspace(0, 30, 2400), np.random.default_rng(0)
    X = np.column_stack([t, rng.random((2400, 2))])
    y = t + 15 * (X[:, 1:] * 4 % 1 < 0.6).all(axis=1) + rng.normal(0, 1, 2400)
    model = MultiscaleRegressor(random_state=0).fit(X[:2000], y[:2000])
    mean, std = model.predict(X[2000:], return_std=True)
    assert model.members_.get("kernel", 0) < 0.5
    assert abs(np.mean(mean - y[2000:])) < 1 and cover(mean, std, y[2000:]) >= 0.85
    assert_allclose(model.predict(X[2000:]), mean)
    inside, outside = (X[:50] * [0, 1, 1] + [t[1999] + step, 0, 0] for step in (0, 1e-9))
    assert_allclose(model.predict(inside), model.predict(outside), atol=1e-3)
