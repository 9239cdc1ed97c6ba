import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from raykern.multiscale import worker
from raykern.parallel.pool import LocalPool, lost_call
from tests.support import wave

X, y = wave(2000, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("abc"))


def regressor(checkpoint=None, alpha=0.01, random_state=0):
    return MultiscaleRegressor(
        Matern(), alpha, None, 10, n_workers=1, random_state=random_state, checkpoint=checkpoint
    )


@pytest.fixture
def fitted_clusters(monkeypatch):
    seen, fit_local = [], worker.fit_local

    def counting(members, cluster, *rest):
        seen.append(cluster)
        return fit_local(members, cluster, *rest)

    monkeypatch.setattr(worker, "fit_local", counting)
    return seen


@pytest.mark.parametrize("out_of_core", [False, True])
def test_a_fit_resumes_from_its_finished_clusters(tmp_path, fitted_clusters, out_of_core):
    FRAME.assign(y=y).to_parquet(tmp_path / "data.parquet")
    data = (tmp_path / "data.parquet", "y") if out_of_core else (FRAME, y)
    expected = regressor(tmp_path / "work", random_state=None).fit(*data).predict(FRAME)
    saved = sorted((tmp_path / "work/clusters").iterdir())
    for path in saved[:3]:
        path.unlink()
    saved[3].write_bytes(b"cut short")
    fitted_clusters.clear()
    resumed = regressor(tmp_path / "work", random_state=None).fit(*data)
    assert sorted(fitted_clusters) == [0, 1, 2, 3]
    assert_allclose(resumed.predict(FRAME), expected, atol=1e-12)


def test_a_checkpoint_of_other_data_or_options_and_a_foreign_folder_are_refused(tmp_path):
    regressor(tmp_path / "work").fit(X, y)
    with pytest.raises(ValueError, match="other data"):
        regressor(tmp_path / "work").fit(X, np.append(y[:-1], 0))
    for other in {"alpha": 0.1}, {"random_state": 1}:
        with pytest.raises(ValueError, match="other options"):
            regressor(tmp_path / "work", **other).fit(X, y)
    with pytest.raises(FileExistsError, match="not a raykern checkpoint"):
        regressor(tmp_path).fit(X, y)


def test_retries_are_bounded(monkeypatch):
    submit = LocalPool.submit

    def dying(pool, number, method, *rest):
        return lost_call() if method == "fit" else submit(pool, number, method, *rest)

    monkeypatch.setattr(LocalPool, "submit", dying)
    with pytest.raises(RuntimeError, match="lost its worker 5 times"):
        regressor().fit(X, y)


def test_a_checkpoint_of_columns_that_were_read_otherwise_is_refused(command, tmp_path):
    (tmp_path / "data").mkdir()
    levels = np.random.default_rng(0).integers(4, size=(200, 2))
    frame = pd.DataFrame(levels, columns=["a", "b"]).assign(y=levels @ [1, 0.3])
    frame.to_parquet(tmp_path / "data/0.parquet")
    fit = "fit", "data", "--target", "y", "--out", "m", "--checkpoint", "work", "--categorical"
    assert [command(*fit, "a")[0] for _ in range(2)] == [0, 0]
    code, _, err = command(*fit, "b")
    assert (code, "other columns" in err) == (2, True)

    marker = tmp_path / "work/checkpoint.json"  # as a release wrote it, without the columns
    record = json.loads(marker.read_text())
    marker.write_text(json.dumps({key: record[key] for key in record.keys() - {"columns"}}))
    assert command(*fit, "b")[0] == 2


@pytest.mark.parametrize("random_state", [0, None])
def test_each_fold_of_a_cross_validation_has_a_checkpoint(tmp_path, fitted_clusters, random_state):
    model = regressor(tmp_path, random_state=random_state)
    scores = cross_val_score(model, X, y, cv=3, error_score="raise")
    assert (scores.min() > 0.9, len(fitted_clusters)) == (True, 30)
    assert_allclose(cross_val_score(model, X, y, cv=3), scores)
    assert len(fitted_clusters) == 30


def test_a_checkpoint_knows_a_users_kernel_by_its_values(tmp_path):
    def fit(length):
        kernel = lambda A, B: Matern(1.5, length)(A, B)  # noqa: E731
        return regressor(tmp_path).set_params(kernel=kernel).fit(X, y).predict(X)

    assert_allclose(fit(1), fit(1))
    with pytest.raises(ValueError, match="gives other values"):
        fit(2)
