"""Azure Blob without a hierarchical namespace, as Azurite serves it."""

import base64
import hmac
import os
import shutil
import socket
import subprocess
from urllib.parse import urlencode

import pandas as pd
import pytest
import requests
from numpy.testing import assert_allclose

import raykern
from jobs.benchmarks.ports import free_port
from tests.support import FIXED_FLAGS, eventually, fixed, wave

AZURITE = shutil.which("azurite-blob", path=f"{os.environ['PATH']}:.venv/azurite/node_modules/.bin")
pytestmark = pytest.mark.skipif(not AZURITE, reason="`make azurite` installs it, with npm")
KEY = b"the account's key"
X, y = wave(300)
FRAME = pd.DataFrame(X, columns=list("abc"))


def signed(permissions):
    """An account's shared access signature."""
    terms = {"sp": permissions, "ss": "b", "srt": "sco", "se": "2099-01-01", "sv": "2019-12-12"}
    text = "account\n{sp}\n{ss}\n{srt}\n\n{se}\n\n\n{sv}\n".format(**terms)
    return urlencode(terms | {"sig": base64.b64encode(hmac.digest(KEY, text.encode(), "sha256"))})


@pytest.fixture(scope="module")
def uri():
    port = free_port()
    words = (
        f"--silent --inMemoryPersistence --disableTelemetry --skipApiVersionCheck --blobPort {port}"
    )
    accounts = {"AZURITE_ACCOUNTS": f"account:{base64.b64encode(KEY).decode()}"}
    with subprocess.Popen([AZURITE, *words.split()], env=os.environ | accounts) as server:
        try:
            assert eventually(lambda: not socket.socket().connect_ex(("127.0.0.1", port)))
            (client := requests.Session()).trust_env = False
            url = f"http://127.0.0.1:{port}/account/box?restype=container&{signed('wc')}"
            client.put(url).raise_for_status()
            yield (
                lambda path, permissions="rwdlac": (
                    f"abfs://account@127.0.0.1:{port}/box/{path}?enable_tls=false&{signed(permissions)}"
                )
            )
        finally:
            server.kill()


def test_a_model_is_fitted_saved_replaced_and_used_there(uri, tmp_path):
    from raykern.files import paths

    paths.write_bytes(uri("data/0.parquet"), FRAME.assign(y=y).to_parquet())
    model = fixed(n_clusters=3, backend="local", checkpoint=uri("work")).fit(uri("data"), "y")
    for sign in 1, -1:
        model.refit(sign * y).save(uri("deep/model"))
        assert_allclose(raykern.load(uri("deep/model")).predict(FRAME), model.predict(FRAME))
    assert not any(name.endswith(".tmp") for name in paths.names_in(uri("deep/model")))
    model.predict_parquet(uri("data"), uri("answers/"))
    assert paths.names_in(uri("answers")) == ["_SUCCESS", "part-0000000.parquet"]


def test_a_place_that_cannot_be_written_is_refused_before_the_fit(uri, command):
    FRAME.assign(y=y).to_csv("rows.csv", index=False)
    words = "fit", "rows.csv", "--target", "y", *FIXED_FLAGS, "--out"
    code, out, said = command(*words, uri("model", "rl"))
    assert (code, out, "Cannot write" in said) == (1, "", True)
    assert signed("rl").rpartition("=")[2][:8] not in said
    assert command(*words, uri("model"))[0] == 0
