"""A secret in a URI reaches the store, and nothing else."""

import pickle
import traceback
from types import SimpleNamespace

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import raykern
from raykern.files import paths
from raykern.serving import versions
from raykern.serving.settings import Settings
from tests.support import FIXED_FLAGS, eventually, fixed, wave

X, y = wave(40)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(y=y)
SECRET = "hush/hush+1"


@pytest.fixture
def uri(s3, monkeypatch):
    """Only the URI has a key."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    return lambda path: s3[1](path).replace("://", f"://KEY:{SECRET}@")


def test_the_store_gets_the_secret_from_any_process(uri):
    location = pickle.loads(pickle.dumps(paths.parent(paths.join(paths.absolute(uri("a")), "b"))))
    system, path = paths.resolve(location)
    options = system.__reduce__()[1][0]
    assert (options["access_key"], options["secret_key"], path) == ("KEY", SECRET, "bucket/a")


def test_no_error_shows_it(uri):
    model = fixed().fit(FRAME, "y")
    for where in uri("absent"), uri("m") + "&colour=red", uri("m").replace("s3", "s4", 1):
        for call in (
            raykern.load,
            model.predict,
            lambda at: fixed().fit(at, "y"),
            lambda at: model.predict_parquet("d.parquet", at),
        ):
            with pytest.raises((ValueError, OSError)) as caught:
                call(where)
            assert "hush" not in "".join(traceback.format_exception(caught.value))
    signed = "abfss://box@account/m?sv=1&sig=hush"
    assert "hush" not in repr(paths.join(paths.absolute(signed), "manifest.json"))


def test_no_command_prints_it_and_nothing_saves_it(command, uri):
    paths.write_bytes(paths.absolute(uri("d.csv")), FRAME.to_csv(index=False).encode() + b",,,\n")
    fit = "fit", uri("d.csv"), "--target", "y", f"--out={uri('m')}", *FIXED_FLAGS
    for words, code in [
        ((*fit, "--checkpoint", uri("work")), 0),
        (("predict", uri("m"), uri("d.csv"), "--out", uri("p.csv")), 0),
        (("predict", uri("m"), uri("absent.csv")), 2),
        (("inspect", uri("absent")), 2),
    ]:
        found, out, err = command(*words)
        assert (found, "hush" in out + err, "s3://bucket/" in err) == (code, False, True), err
    for name in "m/manifest.json", "work/checkpoint.json":
        assert b"hush" not in paths.read_bytes(paths.absolute(uri(name)))
    sent = pickle.dumps(clone(fixed(checkpoint=uri("more"))))
    assert b"credentials" not in sent  # a pickle names public classes alone
    model = pickle.loads(sent).fit(FRAME, "y")
    assert "hush" not in f"{model} {model.get_params()} {pickle.dumps(model)}"
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(FRAME), model.predict(FRAME))


def test_a_server_does_not_serve_it(uri, monkeypatch):
    fixed().fit(X, y).save(uri("m"))
    monkeypatch.setattr(versions, "OBJECT_STORE_SECONDS", 0.01)
    settings, said = Settings.checked({"model": uri("m"), "backend": "local"}), []
    settings = pickle.loads(pickle.dumps(settings))
    watcher = versions.Watcher(settings, SimpleNamespace(say=lambda line, *_: said.append(line)))
    try:
        paths.write_bytes(paths.join(settings.model, "manifest.json"), b"damaged")
        assert eventually(lambda: said)
    finally:
        watcher.stop()
    assert "s3://bucket/m" in watcher.refusal["reason"]
    assert "hush" not in f"{watcher.refusal} {said} {settings}"
