import itertools
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import raykern
from raykern import MultiscaleClassifier, MultiscaleRegressor
from raykern.files import paths
from raykern.kernels import Matern
from tests.released import assert_same_answers
from tests.support import seeds, wave

X, y = wave(200, noise=0.1)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def fitted(n_clusters=3, **options):
    return MultiscaleRegressor(Matern(2.5, [1, 2, 3]), 0.01, n_clusters=n_clusters, **options).fit(
        X, y
    )


@pytest.fixture
def folder(tmp_path):
    fitted().save(tmp_path / "model")
    return tmp_path / "model"


@settings(max_examples=12)
@given(
    seeds,
    st.integers(1, 40),
    st.sampled_from(["kernel", "polynomial", None]),
    st.sampled_from(["standard", "erfinv", None]),
)
def test_load_after_save_predicts_the_same(tmp_path, seed, n_clusters, coarse, scaling):
    model = fitted(n_clusters, coarse=coarse, scaling=scaling, random_state=seed)
    model.save(tmp_path / "model")
    loaded = raykern.load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    assert_allclose(loaded.predict(1.1 * X), model.predict(1.1 * X), atol=1e-12)
    assert len(list((tmp_path / "model").iterdir())) == 2


@pytest.mark.parametrize(
    "classes",
    [
        np.array(["nein", "sí"]),
        np.array(["a", "b"], dtype=object),
        np.array([False, True]),
        np.array([-3, 2**60]),
        np.array([1.0, 2.0], np.float32),
        np.array([b"a", b"\xff"]),
        np.array(["2024-01-01", "2025-01-01"], "datetime64[D]"),
    ],
    ids=lambda classes: str(classes.dtype),
)
def test_labels_keep_their_type(tmp_path, classes):
    model = MultiscaleClassifier(Matern(), 0.1, None).fit(X, classes[(y > 0).astype(int)])
    model.save(tmp_path)
    loaded = raykern.load(tmp_path.as_uri())
    assert_array_equal(loaded.predict(X), model.predict(X), strict=True)
    assert_allclose(loaded.predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize("failing_write", range(6))
def test_a_failed_save_leaves_the_old_model_whole(folder, monkeypatch, failing_write):
    before, listing = raykern.load(folder).predict(X), sorted(folder.rglob("*"))
    write, calls = paths.write_bytes, iter(range(100))

    def write_or_fail(location, content):
        if next(calls) == failing_write:
            raise OSError("No space left on device")
        write(location, content)

    monkeypatch.setattr(paths, "write_bytes", write_or_fail)
    with pytest.raises(OSError, match="No space"):
        fitted(coarse=None).save(folder)
    assert sorted(folder.rglob("*")) == listing
    assert_array_equal(raykern.load(folder).predict(X), before)


def test_a_loaded_model_can_replace_its_own_folder_and_spares_other_files(folder):
    (folder / "notes.txt").write_text("mine")
    loaded = raykern.load(folder)
    loaded.save(folder)
    assert_array_equal(raykern.load(folder).predict(X), loaded.predict(X))
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json"])
def test_saving_never_touches_what_is_not_a_model(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for path in tmp_path, tmp_path / name:
        with pytest.raises(FileExistsError):
            fitted().save(path)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [(name, "{}")]
    with pytest.raises(ValueError, match="not a raykern model"):
        raykern.load(tmp_path)


def test_damage_to_any_file_is_found(folder):
    for path in (path for path in folder.rglob("*") if path.is_file()):
        content = path.read_bytes()
        middle = len(content) // 2
        flipped = content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
        for spoilt in flipped, content[:middle]:
            path.write_bytes(spoilt)
            with pytest.raises(ValueError, match="damaged"):
                raykern.load(folder)
        path.unlink()
        with pytest.raises(ValueError, match="incomplete"):
            raykern.load(folder)
        path.write_bytes(content)


def test_many_clusters_share_a_few_files_which_take_a_request_each(tmp_path, monkeypatch, command):
    monkeypatch.setattr("raykern.multiscale.saving.PACK_BYTES", 6000)
    (model := fitted(40)).save(tmp_path / "model")
    packs = sorted(tmp_path.glob("model/*/*cluster*"))
    assert 1 < len(packs) < 5
    read, asked = paths.read_range, []
    monkeypatch.setattr(paths, "read_range", lambda *given: asked.append(given[0]) or read(*given))
    assert_array_equal(raykern.load(tmp_path / "model").predict(X), model.predict(X))
    assert sorted(asked) == list(map(str, packs))

    size = sum(path.stat().st_size for path in tmp_path.glob("model/*/*"))
    assert f"{size / 1e6:.2f} MB" in command("inspect", "model")[1]
    packs[-1].write_bytes(packs[-1].read_bytes()[:-1])
    code, _, said = command("inspect", "model")
    assert (code, f"{packs[-1].name} does not match" in said) == (2, True)


def test_a_newer_format_and_a_missing_folder_say_so(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps({**manifest, "format_version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        raykern.load(folder)
    shutil.rmtree(folder)
    with pytest.raises(FileNotFoundError, match="no model"):
        raykern.load(folder)


@pytest.mark.parametrize("saved", sorted(FIXTURES.glob("format-*/*/")), ids=lambda path: path.name)
def test_models_saved_by_released_formats_still_answer(saved):
    """Never regenerate these folders: a change that breaks them needs a migration."""
    case = json.loads(saved.with_suffix(".json").read_text())
    if isinstance(case, list):
        return assert_same_answers(raykern.load(saved), case)
    answer = getattr(raykern.load(saved), case["method"])(*case["arguments"])
    if isinstance(answer, pd.DataFrame):
        assert answer.select_dtypes(exclude=float).astype(str).to_numpy().tolist() == case["words"]
        answer = answer.select_dtypes(float)
    assert_allclose(answer, case["output"], atol=1e-7)


def test_a_load_that_a_save_overtakes_gives_the_new_model(folder, monkeypatch, command):
    newer, read, reads = fitted(5), paths.read_bytes, itertools.count()

    def overtaken(location):
        if location.endswith(".arrow") and next(reads) == 0:
            newer.save(folder)
        return read(location)

    monkeypatch.setattr(paths, "read_bytes", overtaken)
    assert_array_equal(raykern.load(folder).predict(X), newer.predict(X))
    reads = itertools.count()
    assert command("inspect", folder)[0] == 0


def test_loads_beside_a_process_that_keeps_saving(folder):
    code = "import sys, raykern; m = raykern.load(p := sys.argv[1]); [m.save(p) for _ in [0] * 60]"
    expected = raykern.load(folder).predict(X[:3])
    with subprocess.Popen([sys.executable, "-c", code, folder]) as saver:
        while saver.poll() is None:
            assert_array_equal(raykern.load(folder).predict(X[:3]), expected)
    assert saver.returncode == 0


def test_json_that_is_nested_without_end_is_neither_a_model_nor_a_checkpoint(folder, tmp_path):
    (folder / "manifest.json").write_text("[" * 200_000)
    with pytest.raises(ValueError, match="damaged"):
        raykern.load(folder)
    (work := tmp_path / "work").mkdir()
    (work / "checkpoint.json").write_text("[" * 200_000)
    with pytest.raises(FileExistsError, match="not a raykern checkpoint"):
        fitted(checkpoint=work)
