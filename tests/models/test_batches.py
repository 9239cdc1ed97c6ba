"""Parquet pieces and Datasets, on Ray's workers."""

import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raykern
from raykern import (
    Chain,
    KernelClassifier,
    KernelRegressor,
    MultiscaleClassifier,
    MultiscaleRegressor,
    TransportMap,
)
from raykern.clustering.router import Router
from raykern.files.parquet_pieces import ParquetPiece
from raykern.kernels import Matern
from raykern.parallel.progress import reporting_to
from raykern.parallel.schedule import run_tasks
from tests.support import fixed, wave, worker_status

pytestmark = pytest.mark.cluster
X, y = wave(4000, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("abc"))


@pytest.fixture(scope="module")
def model(ray):
    with MultiscaleRegressor(Matern(), 0.01, n_clusters=20).fit(FRAME, y) as fitted:
        yield fitted


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 100)
    FRAME.assign(y=y).to_parquet(tmp_path / "data.parquet", row_group_size=100)
    return tmp_path / "data.parquet"


def test_the_driver_neither_reads_nor_routes(model, data, tmp_path, monkeypatch):
    classifier = MultiscaleClassifier(Matern(), 0.1, n_clusters=5).fit(FRAME, y > 0)
    expected, chances = model.predict(FRAME, True), classifier.predict_proba(FRAME)
    gradients = model.gradient(FRAME)
    monkeypatch.setattr(ParquetPiece, "read", None)
    monkeypatch.setattr(Router, "cover", None)
    assert_allclose(model.predict(data, True), expected, atol=1e-10)
    assert_allclose(model.gradient(data), gradients, atol=1e-8)
    assert_allclose(classifier.predict_proba(data), chances, atol=1e-10)
    for out in tmp_path / "out.parquet", f"{tmp_path}/parts/":
        model.predict_parquet(data, out, keep=["y"])
        assert_allclose(pd.read_parquet(out), np.column_stack([y, expected[0]]), atol=1e-10)
    assert sorted(os.listdir(tmp_path / "parts"))[:2] == ["_SUCCESS", "part-0000000.parquet"]


STAGES = [("a", fixed(n_clusters=3), "a"), ("bc", fixed(KernelRegressor, n_centers=30), ["b", "c"])]
WITH_MISSING = np.column_stack([y, np.where(X[:, 1] > 0, np.nan, -y)])


@pytest.mark.parametrize(
    ("estimator", "targets"),
    [
        (Chain(STAGES), y),
        (fixed(n_clusters=3), WITH_MISSING),
        (fixed(KernelRegressor, n_centers=30), y),
        (fixed(KernelClassifier, n_centers=30), y > 0),
        (TransportMap(), X**3),
    ],
    ids=["sum", "stack", "centres", "classes", "map"],
)
def test_workers_read_for_every_saved_model(ray, estimator, targets, data, tmp_path, monkeypatch):
    estimator.fit(FRAME[:300], targets[:300]).save(tmp_path / "model")
    method = "predict" if hasattr(estimator, "predict") else "transform"
    expected = getattr(estimator, method)(FRAME)
    estimator.close()
    monkeypatch.setattr(ParquetPiece, "read", None)
    with raykern.load(tmp_path / "model") as loaded:
        assert_allclose(getattr(loaded, method)(data), expected, atol=1e-8)


def test_a_worker_that_is_killed_meanwhile_changes_nothing(model, data):
    victims = [psutil.Process(worker_status(model)[0]["pid"])]

    def kill(stage, done, total):
        if done == 3 and victims:
            victims.pop().kill()

    with reporting_to(kill):
        found = model.predict(data)
    assert not victims
    assert_allclose(found, model.predict(FRAME), atol=1e-10)


def test_many_losses_do_not_end_work_that_goes_on(model, data, monkeypatch):
    monkeypatch.setattr("raykern.parallel.clients.ROUND", 2)
    placement, rounds = model._result.fits[0].ensemble.placement, []

    def losing_a_worker(pool, *arguments, **options):
        if len(rounds) < 6:  # its clusters go once the round's first tasks are done
            rounds.append(worker := placement.workers[0])
            for task in run_tasks(pool, *arguments, **options):
                if task[0] < 3:
                    yield task
            pool.submit(worker, "drop", placement.key).result()
            held = [j for j, at in enumerate(placement.workers) if at == worker]
            yield 3, worker, (None, (placement.key, worker, held))
        else:
            yield from run_tasks(pool, *arguments, **options)

    monkeypatch.setattr("raykern.parallel.clients.run_tasks", losing_a_worker)
    assert_allclose(model.predict(data), model.predict(FRAME), atol=1e-10)
    assert len(rounds) == 6


def test_warnings_and_errors_come_back_and_a_failure_leaves_no_folder(model, data, tmp_path):
    odd = FRAME.copy()
    odd.loc[2345, "b"] = -9999
    odd.to_parquet(data, row_group_size=100)
    with pytest.warns(UserWarning, match="'b' has -9999 at row 2345"):
        model.predict(data)
    odd.loc[1, "b"] = np.inf
    odd.loc[2345, "b"] = 0
    odd.to_parquet(data, row_group_size=100)
    with pytest.raises(ValueError, match="row 1, column 'b'"):
        model.predict_parquet(data, f"{tmp_path}/parts/")
    assert not (tmp_path / "parts").exists()
    with pytest.raises(ValueError, match="not a new or empty folder"):
        model.predict_parquet(data, f"{tmp_path}/")


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs a path of one process alone")
def test_a_file_that_only_the_driver_can_see_is_read_by_it(model, data):
    with data.open() as file:
        os.dup2(file.fileno(), 987)
    try:
        assert_allclose(model.predict("/proc/self/fd/987"), model.predict(FRAME), atol=1e-10)
    finally:
        os.close(987)


def test_the_command_writes_a_folder_of_parquet_data_alone(model, data, command):
    model.save("m")
    assert command("predict", "m", data, "--std", "--out", "parts/")[0] == 0
    assert_array_equal(pd.read_parquet("parts").columns, ["prediction", "std"])
    FRAME.to_csv("d.csv")
    code, _, said = command("predict", "m", "d.csv", "--out", "more/")
    assert (code, "is for Parquet data" in said) == (2, True)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_weighted_dataset_of_targets_with_missing_values_gives_the_same_model_on_ray(ray, loss):
    X, y = wave(500, noise=0.1)
    features = pd.DataFrame(X, columns=list("abc"))
    frame = features.assign(y=y, u=X[:, 1] ** 3, z=np.where(y > 1, np.nan, -y), w=np.exp(X[:, 0]))
    model = MultiscaleRegressor(
        n_clusters=3, random_state=0, loss=loss, backend="local", effort="fast", scaling="standard"
    )
    expected = model.fit(frame, list("yuz"), "w").predict(features)
    with model.set_params(backend="ray").fit(ray.data.from_pandas(frame), list("yuz"), "w"):
        assert_allclose(model.predict(features), expected, atol=1e-4)


def test_the_command_gives_the_librarys_draws_from_any_file(command, ray):
    X, y = wave(300, 2, noise=0.1)
    frame = pd.DataFrame(X, columns=["a", "b"])
    model = MultiscaleRegressor(Matern(), 0.01, n_clusters=3, backend="local").fit(frame, y)
    model.save("model")
    expected, options = model.sample_y(frame, 2, 5), ("--n-samples", 2, "--random-state", 5)
    frame.to_csv("new.csv", index=False)
    printed = pd.read_csv(io.StringIO(command("predict", "model", "new.csv", *options)[1]))
    assert list(printed) == ["prediction", "sample_0", "sample_1"]
    assert_allclose(printed.iloc[:, 1:], expected, atol=1e-7)
    frame.assign(part=np.arange(300) // 100).to_parquet("new", partition_cols=["part"])
    assert command("predict", "model", "new", "--out", "out/", "--backend", "ray", *options)[0] == 0
    assert_allclose(pd.read_parquet("out").iloc[:, 1:], expected, atol=1e-7)
