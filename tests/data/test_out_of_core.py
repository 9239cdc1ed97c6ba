import gc
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyarrow import fs, parquet, table

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.kernels import Matern
from raykern.multiscale.local import HeldCluster
from raykern.parallel.progress import reporting_to
from tests.support import FIXED_FLAGS, fixed, wave, worker_status

X, y = wave(3000, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("abc"))
OPTIONS = {"kernel": Matern(), "alpha": 0.01, "n_clusters": 70, "random_state": 0}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 700)


def write(folder, frame):
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), 4)):
        frame.iloc[rows].to_parquet(folder / f"{i}.parquet", row_group_size=400)
    return folder


def test_a_folder_gives_the_model_that_its_rows_give_in_memory(tmp_path):
    folder = write(tmp_path / "data", FRAME.assign(y=y))
    expected = MultiscaleRegressor(**OPTIONS).fit(FRAME, y).predict(FRAME)
    model = MultiscaleRegressor(**OPTIONS).fit(folder, "y")
    assert_allclose(model.predict(folder), expected, atol=1e-8)
    model.predict_parquet(folder, tmp_path / "out.parquet", keep=["y"])
    assert_allclose(
        pd.read_parquet(tmp_path / "out.parquet"), np.column_stack([y, expected]), atol=1e-8
    )

    model.save(tmp_path / "model")
    copy, scratch = pickle.dumps(model), model._result.fits[0].scratch.path
    del model
    gc.collect()
    assert not os.path.exists(scratch)
    for other in pickle.loads(copy), raykern.load(tmp_path / "model"):
        assert_allclose(other.predict(FRAME), expected, atol=1e-8)


def test_a_large_model_is_read_by_its_workers_and_can_replace_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.multiscale.saving.READ_WHOLE_UP_TO", 0)
    model = MultiscaleRegressor(**OPTIONS).fit(X, y)
    model.save(tmp_path)
    with raykern.load(tmp_path) as loaded:
        loaded.save(tmp_path)
    assert_allclose(loaded.predict(X), model.predict(X), atol=1e-12)


def test_classes_come_from_every_piece_and_from_partition_folders(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.multiscale.plan.SAMPLE_ROWS", 300)
    labels = np.where(y > 0, "up", "down")
    labels[-1] = "rare"
    FRAME.assign(kind=labels).to_parquet(tmp_path, partition_cols=["kind"])
    model = MultiscaleClassifier(Matern(), 0.1, n_clusters=3).fit(tmp_path, "kind")
    assert_array_equal(model.classes_, ["down", "rare", "up"])
    assert model.score(FRAME, labels) > 0.9


def test_a_bad_cell_is_named_by_its_row_in_the_whole(tmp_path):
    folder = write(tmp_path / "data", FRAME.assign(y=np.where(np.arange(3000) == 2345, np.inf, y)))
    with pytest.raises(ValueError, match="row 2345, column 'y'"):
        MultiscaleRegressor().fit(folder, "y")
    with pytest.raises(ValueError, match="y is the name of a column"):
        MultiscaleRegressor().fit(folder, y)


def test_batch_prediction_never_holds_all_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("raykern.files.parquet_pieces.PIECE_CELLS", 16 * 10_000)
    pd.DataFrame(wave(60_000)[0], columns=list("abc")).to_parquet(
        tmp_path / "a.parquet", row_group_size=10_000
    )
    model = MultiscaleRegressor(Matern(), 0.1).fit(FRAME[:20], y[:20])
    sizes = []
    with reporting_to(lambda stage, done, total: sizes.append(total)):
        model.predict_parquet(tmp_path / "a.parquet", tmp_path / "b.parquet")
    written = parquet.read_metadata(tmp_path / "b.parquet")
    assert (max(sizes), written.num_row_groups, written.num_rows) == (10_000, 6, 60_000)


def deny(monkeypatch, request):
    """Have the local S3 server refuse one kind of request."""
    from moto.s3.exceptions import AccessForbidden
    from moto.s3.responses import S3Response

    def refuse(*_, **__):
        raise AccessForbidden("The policy does not allow it.")

    monkeypatch.setattr(S3Response, request, refuse)


def test_a_destination_that_cannot_be_written_is_named_before_the_fit(
    command, s3, monkeypatch, tmp_path
):
    FRAME.assign(y=y).to_parquet(tmp_path / "d.parquet")
    monkeypatch.setattr("raykern.estimators.fitting.fit_estimator", None)
    deny(monkeypatch, "put_object")
    deny(monkeypatch, "_key_response_post")
    for out in s3[1]("model"), tmp_path / "d.parquet/new/model":
        code, _, said = command("fit", "d.parquet", "--target", "y", "--out", out)
        assert code and "Cannot write" in said and "model" in said
    code, _, said = command("predict", "absent", "d.parquet", "--out", s3[1]("p.csv"))
    assert code and "Cannot write" in said


def test_a_loaded_model_opens_only_the_clusters_that_a_query_needs(tmp_path):
    (fitted := MultiscaleRegressor(**OPTIONS).fit(X, y)).save(tmp_path)
    model = raykern.load(tmp_path)
    assert_allclose(model.predict(X[:1]), fitted.predict(X[:1]))
    assert 0 < sum(worker["clusters"] for worker in worker_status(model)) < 10
    assert_allclose(model.predict(X), fitted.predict(X))
    assert np.ptp([worker["clusters"] for worker in worker_status(model)]) <= 1


def test_a_model_larger_than_the_workers_memory_predicts_from_its_folder(tmp_path, monkeypatch):
    FRAME.assign(y=y).to_parquet(tmp_path / "d.parquet")
    expected = MultiscaleRegressor(**OPTIONS).fit(FRAME, y).predict(FRAME, True)
    monkeypatch.setattr("raykern.parallel.pool.total_memory", lambda: 200_000)
    monkeypatch.setattr("raykern.multiscale.saving.READ_WHOLE_UP_TO", 0)
    fitted = MultiscaleRegressor(**OPTIONS).fit(tmp_path / "d.parquet", "y")
    fitted.save(tmp_path / "model")
    assert sum(f.stat().st_size for f in tmp_path.glob("model/*/*cluster*")) > 200_000
    loaded = raykern.load(tmp_path / "model")
    for model in fitted, loaded, loaded:
        assert_allclose(model.predict(FRAME, True), expected, atol=1e-8)
        assert 0 < sum(worker["file_bytes"] for worker in worker_status(model)) <= 50_000
        if model is loaded:
            model.save(tmp_path / "model")  # which removes the files that it was reading


def test_data_checkpoint_model_and_output_on_s3_under_a_policy_for_a_prefix(
    command, s3, monkeypatch
):
    system, uri = s3
    deny(monkeypatch, "head_bucket")
    parquet.write_table(table(FRAME.assign(y=y)), "bucket/data/0.parquet", filesystem=system)
    fit = (
        "fit",
        uri("data"),
        "--target",
        "y",
        "--out",
        uri("model"),
        "--n-clusters",
        4,
        *FIXED_FLAGS,
    )
    assert command(*fit, "--checkpoint", uri("work"))[0] == 0
    assert command(*fit)[0] == 0
    assert len(system.get_file_info(fs.FileSelector("bucket/model"))) == 2
    assert command("predict", uri("model"), uri("data"), "--out", uri("out.parquet"))[0] == 0
    found = parquet.read_table("bucket/out.parquet", filesystem=system)["prediction"]
    here = fixed(kernel="matern32", n_clusters=4).fit(FRAME, y)
    assert_allclose(found, here.predict(FRAME), atol=1e-6)


@pytest.mark.parametrize("update", ["partial_fit", "refit"])
def test_an_update_keeps_such_a_model_within_the_workers_budget(tmp_path, monkeypatch, update):
    def updated(model):
        return model.refit(-y) if update == "refit" else model.partial_fit(X[:1] / 2, y[:1])

    (model := MultiscaleRegressor(**OPTIONS).fit(X, y)).save(tmp_path)
    expected = updated(model).predict(X, True)
    monkeypatch.setattr("raykern.parallel.pool.total_memory", lambda: 200_000)
    monkeypatch.setattr("raykern.multiscale.saving.READ_WHOLE_UP_TO", 0)
    model = updated(raykern.load(tmp_path))
    assert_allclose(model.predict(X, True), expected, atol=1e-8)
    gc.collect()
    held = [own for own in gc.get_objects() if type(own) is HeldCluster]
    held = [own for own in held if own.settings is model._result.fits[0].plan.local]
    counted = sum(worker["file_bytes"] for worker in worker_status(model))
    assert 0 < counted <= 50_000
    assert counted <= sum(own.nbytes for own in held) < 2 * counted  # and one in use by each worker
    model.save(tmp_path)
    assert_allclose(model.predict(X, True), expected, atol=1e-8)


def test_the_date_order_reaches_the_pieces_of_a_fit_and_of_a_prediction(command):
    days = pd.to_datetime([f"2024-{m}-{d}" for m in range(1, 13) for d in range(1, 13)])
    for name, spelling in ("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y"):
        os.mkdir(name)
        pd.DataFrame({"day": days.strftime(spelling), "y": days.month + 0.5}).to_parquet(
            f"{name}/0"
        )
    fit = "fit", "dmy", "--target", "y", "--out", "m", "--kernel", "matern32", "--backend", "local"
    assert command(*fit, "--date-order", "dmy")[0] == 0
    for out in "parts/", "one.parquet":
        assert command("predict", "m", "mdy", "--date-order", "mdy", "--out", out)[0] == 0
        assert_allclose(pd.read_parquet(out).prediction, days.month + 0.5, atol=0.3)
