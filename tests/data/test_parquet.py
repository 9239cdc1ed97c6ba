"""Every way to fit gives from Parquet files what it gives from the same rows in memory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from raykern import Chain, KernelRegressor, MultiscaleClassifier
from tests.support import fixed, rmse, wave

X, y = wave(1500, noise=0.1)
FEATURES = pd.DataFrame(X, columns=list("abc"))
FRAME = FEATURES.assign(y=y, z=X[:, 1] - y, w=np.arange(len(X)) % 4)
STAGES = [("a", fixed(n_clusters=3), "a"), ("c", fixed(KernelRegressor, n_centers=20), "c")]


@pytest.fixture
def parquet(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 200)

    def written(frame):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"
        frame.to_parquet(path, row_group_size=200, index=False)
        return path

    return written


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("raykern.multiscale.plan.SAMPLE_ROWS", 150)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "model",
    [Chain(STAGES), fixed(KernelRegressor), fixed(KernelRegressor, n_centers=40)],
    ids=["chain", "rows", "centres"],
)
def test_a_fit(model, weights, parquet):
    frame = FRAME[[*"abcy", *filter(None, [weights])]]
    expected = model.fit(frame, "y", weights).predict(FEATURES)
    assert_allclose(model.fit(parquet(frame), "y", weights).predict(FEATURES), expected, atol=1e-7)


def test_centres_from_a_sample_are_solved_on_all_the_rows(parquet, small_sample):
    model = fixed(KernelRegressor, n_centers=25, scaling=None).fit(
        parquet(FRAME[[*"abcyw"]]), "y", "w"
    )
    fit, kernel = model._result.fits[0], model.kernel_
    centres = fit.basis.centers * fit.plan.scaling.length + fit.plan.scaling.shift
    K, weights = kernel(X, centres), FRAME.w.to_numpy()
    coef = np.linalg.solve(K.T * weights @ K + 0.01 * kernel(centres), K.T @ (weights * y))
    assert_allclose(model.predict(FEATURES), K @ coef, atol=1e-5)


def test_a_chain_gains_from_the_rows_beyond_its_sample(parquet, small_sample):
    (rows, noisy), truth = wave(6000, noise=0.5, seed=1), wave(1500)[1]
    path = parquet(pd.DataFrame(rows, columns=list("abc")).assign(y=noisy))
    stages = [(name, fixed(alpha=0.3, n_clusters=3), name) for name in "ac"]
    assert rmse(Chain(stages).fit(path, "y").predict(FEATURES), truth) < 0.06


@pytest.mark.parametrize("batch_bytes", [1 << 30, 4000])
def test_partial_fit(parquet, batch_bytes, monkeypatch):
    monkeypatch.setattr("raykern.data.updates.BATCH_BYTES", batch_bytes)
    first, more = FRAME[[*"abcyw"]][:900], FRAME[[*"wycba"]][900:]
    found, expected = (
        fixed(n_clusters=3).fit(first, "y", "w").partial_fit(rows, "y", "w").predict(FEATURES)
        for rows in (parquet(more), more)
    )
    assert_allclose(found, expected, atol=1e-7)


def test_a_bad_row_in_a_late_piece_leaves_the_model_as_it_was(parquet, monkeypatch):
    monkeypatch.setattr("raykern.data.updates.BATCH_BYTES", 4000)
    model, spoilt = fixed(n_clusters=2).fit(FEATURES[:300], y[:300]), FRAME[[*"abcy"]].copy()
    before, spoilt.loc[1400, "b"] = model.predict(FEATURES), np.inf
    with pytest.raises(ValueError, match="row 1400, column 'b'"):
        model.partial_fit(parquet(spoilt), "y")
    assert_array_equal(model.predict(FEATURES), before)


def test_refit_reads_the_named_column_at_the_rows_that_the_fit_kept(parquet):
    frame = FRAME.assign(y=np.where(FRAME.w > 0, y, np.nan))
    with pytest.warns(UserWarning, match="375"):
        model = fixed(n_clusters=3, ignore=["z", "w"]).fit(parquet(frame), "y")
    expected = model.refit(frame.z[FRAME.w > 0]).predict(FRAME)
    model.refit(frame.y.dropna())
    assert_allclose(model.refit(parquet(frame), target="z").predict(FRAME), expected, atol=1e-9)
    with pytest.raises(ValueError, match="no column 'nothing'"):
        model.refit(parquet(frame), target="nothing")


def test_a_classifier_is_refitted_and_extended(parquet):
    frame = FEATURES.assign(label=np.where(y > 0.3, "up", "down"))
    model = fixed(MultiscaleClassifier, n_clusters=2).fit(frame[:700], "label")
    model.partial_fit(parquet(frame[700:]), "label")
    model.refit(parquet(frame.assign(label=np.where(X[:, 1] > 0, "east", "west"))))
    assert model.score(FEATURES, np.where(X[:, 1] > 0, "east", "west")) > 0.98
