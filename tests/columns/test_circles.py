"""Columns on a circle or on the globe."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from tests.support import fixed, rmse

ANGLES = {"sphere": ("lon", "lat"), "periodic": {"hour": 24}}


def places(n, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))
    return pd.DataFrame({"lat": lat, "hour": rng.uniform(0, 24, n), "lon": lon})


def warmth(frame):
    lon, lat = np.radians(frame.lon), np.radians(frame.lat)
    return np.cos(lat) * np.cos(lon - 1) + np.sin(lat) + np.sin(frame.hour * np.pi / 12) / 2


X, Z = places(300), places(200, 1)


@pytest.fixture(scope="module")
def model():
    y = warmth(X) + np.random.default_rng(2).normal(0, 0.003, len(X))
    return MultiscaleRegressor("gaussian", random_state=0, **ANGLES).fit(X, y)


def test_there_is_no_seam_and_no_jump_at_a_pole(model):
    assert rmse(model.predict(Z), warmth(Z)) < 0.01
    turned = Z.assign(lon=Z.lon % 360, hour=Z.hour - 48)
    assert_allclose(model.predict(turned), model.predict(Z), atol=1e-6)
    assert_allclose(*(model.predict(Z.assign(lon=v)) for v in (-179.9999, 179.9999)), atol=1e-4)
    for pole in -90, 90:
        assert np.ptp(model.predict(Z.assign(lat=pole, hour=3))) < 1e-6
    assert_allclose(model.predict(Z[:3]), model.predict(Z)[:3], atol=1e-6)


def test_gradients_are_by_degree_and_by_hour(model):
    slopes, stds = model.gradient(rows := Z.assign(lat=Z.lat.clip(-89, 89)), return_std=True)
    for j, name in enumerate(Z):
        ahead, behind = (rows.assign(**{name: rows[name] + step}) for step in (0.01, -0.01))
        assert_allclose(
            slopes[:, j], (model.predict(ahead) - model.predict(behind)) / 0.02, atol=1e-4
        )
        errors = slopes[:, j] - (warmth(ahead) - warmth(behind)) / 0.02
        assert np.mean(np.abs(errors) < 2 * stds[:, j]) > 0.8
    assert stds.max() < 0.02 and np.isfinite(model.gradient(Z.assign(lat=90))).all()


def test_arrays_files_chains_and_the_command_read_them_alike(command):
    expected = fixed(**ANGLES).fit(X, y := warmth(X)).predict(Z)
    by_position = fixed(sphere=(2, 0), periodic={1: 24}).fit(X.to_numpy(), y)
    by_position.save("m")
    assert raykern.load("m").get_params()["periodic"] == {1: 24}
    assert_allclose(raykern.load("m").predict(Z.to_numpy()), expected, atol=1e-9)
    X.assign(y=y).to_parquet("d.parquet")
    assert_allclose(fixed(**ANGLES).fit("d.parquet", "y").predict(Z), expected, atol=1e-9)
    stages = [
        ("place", fixed(sphere=(0, 1)), ["lon", "lat"]),
        ("day", fixed(periodic={0: 24}), "hour"),
    ]
    assert rmse(raykern.Chain(stages).fit(X, y).predict(Z + [0, 24, 360]), warmth(Z)) < 0.05
    signs = fixed(MultiscaleClassifier, **ANGLES).fit(X, y > 0)
    assert signs.score(Z + [0, 24, 360], warmth(Z) > 0) > 0.9
    flags = "--sphere", "lon,lat", "--periodic", "hour=24", "--effort", "fast"
    code, out, _ = command("fit", "d.parquet", "--target", "y", "--out", "c", *flags)
    assert code == 0 and "'lon' (longitude)" in out and "'hour' (period 24)" in out
    assert rmse(raykern.load("c").predict(Z + [0, 24, 360]), warmth(Z)) < 0.05
    assert command("inspect", "c", "--plot", "effects.png")[0] == 0


def test_a_missing_angle_widens_std(model):
    with pytest.warns(UserWarning, match="missing value"):
        stds = [model.predict(Z.assign(**{name: np.nan}), True)[1] for name in Z]
    assert np.isfinite(stds).all() and np.median(stds, axis=1).min() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sphere": ("lat", "lon")}, "no latitude. sphere names the longitude first"),
        ({"sphere": "lon"}, "two columns"),
        ({"sphere": ("lon", "height")}, "height"),
        ({"periodic": {"hour": 0}}, "positive number"),
        ({"periodic": ["hour"]}, "dict of periods"),
        ({"periodic": {"lon": 360}, "sphere": ("lon", "lat")}, "named twice"),
        ({"periodic": {"hour": 24}, "categorical": "hour"}, "'hour' is a category"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fixed(**options).fit(X, warmth(X))


def test_a_flat_map_of_the_whole_globe_gets_a_note():
    with pytest.warns(UserWarning, match=r"give sphere=\('lon', 'lat'\)"):
        fixed().fit(X, warmth(X))
    with warnings.catch_warnings(action="error"):
        fixed().fit(X / 4, warmth(X))
        fixed(**ANGLES).fit(X, warmth(X)).predict(Z + [0, 0, 720])
