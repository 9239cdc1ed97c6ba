import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import requests
from numpy.testing import assert_allclose

from raykern import (
    Chain,
    ConditionalSampler,
    MultiscaleClassifier,
    MultiscaleRegressor,
    TransportMap,
)
from raykern.kernels import Matern
from raykern.serving.arrow_body import MEDIA_TYPE
from tests.support import (
    alive,
    all_end,
    clouds,
    eventually,
    family_of,
    free_port,
    outside_environment,
    shops,
    wave,
)

X, y = wave(600, noise=0.1)
FRAME = pd.DataFrame(X, columns=list("abc"))
KEY = {"Authorization": "Bearer secret"}


def regressor(shift=0):
    return MultiscaleRegressor(Matern(), 0.01, n_clusters=6, backend="local", random_state=0).fit(
        FRAME, y + shift
    )


def arrow(table, **options):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def send(url, body=None, headers=KEY, **options):
    with requests.Session() as client:
        client.trust_env = False
        if body is None:
            return client.get(url, headers=headers, timeout=60)
        options["json" if isinstance(body, dict) else "data"] = body
        return client.post(url, headers=headers, timeout=60, **options)


def named(pid, word):
    return [p for p in family_of(pid) if alive(p) and word in "".join(p.cmdline()[:1])]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The real command. At the end it gets SIGTERM, and must leave nothing behind."""
    folder, port = tmp_path_factory.mktemp("served") / "waves", free_port()
    regressor().save(folder)
    words = f"-m raykern serve {folder} --port {port} --max-rows 500 --max-body-mb 1 --max-queue 16"
    with subprocess.Popen(
        [sys.executable, *words.split()],
        stderr=subprocess.PIPE,
        text=True,
        env=outside_environment(RAYKERN_API_KEY="secret"),
    ) as process:
        try:
            said = []
            assert any(
                said.append(line) or line.startswith("Serving") for line in process.stderr
            ), said
            root = f"http://127.0.0.1:{port}"
            url = f"{root}/v1/models/waves"
            yield SimpleNamespace(
                root=root, url=url, predict=f"{url}:predict", folder=folder, pid=process.pid
            )
            family = family_of(process.pid)
            process.send_signal(signal.SIGTERM)
            process.communicate(timeout=60)
            assert (process.returncode, all_end(family)) == (0, True)
        finally:
            process.kill()


def swap(server, model):
    before = send(server.url).json()["version"]
    model.save(server.folder)
    assert eventually(lambda: send(server.url).json()["version"] != before)


def test_the_protocol(server):
    expected = regressor().predict(FRAME[:50])
    assert send(f"{server.root}/v1/models").json() == {"models": ["waves"]}
    assert send(server.url).json()["ready"] is True
    assert "/v1/models/{name}:predict" in send(f"{server.root}/openapi.json").json()["paths"]
    for instances in X[:50].tolist(), FRAME[list("cab")][:50].assign(other="x").to_dict("records"):
        assert_allclose(
            send(server.predict, {"instances": instances}).json()["predictions"],
            expected,
            atol=1e-10,
        )
    for table in pa.table(FRAME[list("cab")][:50]), pa.table({"rows": X[:50].tolist()}):
        answer = send(server.predict, arrow(table), KEY | {"Content-Type": MEDIA_TYPE})
        assert_allclose(
            pa.ipc.open_stream(answer.content).read_all()["prediction"], expected, atol=1e-10
        )


def test_standard_deviations(server):
    answer = send(server.predict, {"instances": X[:9].tolist(), "std": True}).json()
    assert_allclose(
        [answer["predictions"], answer["std"]], regressor().predict(FRAME[:9], True), atol=1e-8
    )


def test_the_key_is_demanded(server):
    for headers in {}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic secret"}:
        assert send(server.predict, {"instances": [[0, 0, 0]]}, headers).status_code == 401
        assert send(server.url, None, headers).status_code == 401
    assert send(f"{server.root}/v1/models/..%2Fwaves:predict", {"instances": []}).status_code == 404


BAD = {
    "not JSON": (b"{oops", 400, "not valid JSON"),
    "not an object": (b"[1]", 400, "JSON object"),
    "no rows": (b'{"instances": []}', 400, "at least one row"),
    "a file name": (b'{"instances": [[0,0,0]], "model": "/x"}', 400, "Unknown key"),
    "short": (b'{"instances": [[0,0,0], [0,0]]}', 400, "Row 1 has 2 values"),
    "flat": (b'{"instances": [0,0,0]}', 400, "Row 0 must be a list"),
    "missing column": (b'{"instances": [{"a": 0, "c": 0}]}', 400, "Row 0 lacks the column 'b'"),
    "text": (b'{"instances": [[0,"one",0]]}', 400, "row 0, column 'b': 'one'"),
    "a list": (b'{"instances": [[0,0,[1]]]}', 400, "column 'c': a list is not a value"),
    "NaN": (b'{"instances": [[0,0,0],[NaN,0,0]]}', 400, "NaN at row 1, column 'a'"),
    "overflow": (b'{"instances": [[1e999,0,0]]}', 400, "infinity at row 0"),
    "long integer": (b'{"instances": [[1%s,0,0]]}' % (b"0" * 400), 400, "too large"),
    "wrong option": (b'{"instances": [[0,0,0]], "probabilities": true}', 400, "no class prob"),
    "deep": (b'{"instances": ' + b"[" * 50_000, 400, "nested"),
    "deep in disguise": (b'{"instances": ' + b"[0," * 50_000, 400, "nested"),
    "many rows": (json.dumps({"instances": [[0, 0, 0]] * 501}).encode(), 413, "limit is 500"),
    "large": (b" " * (2 << 20), 413, "limit of 1 MB"),
    "Arrow garbage": (b"\xff\xff\xff\xff\x10\0\0\0" + b"x" * 16, 400, "not a valid Arrow"),
    "Arrow packed": (arrow(pa.table(FRAME[:5]), compression="zstd"), 400, "Compressed"),
    "Arrow long": (arrow(pa.table({"a": pa.nulls(10**8)})), 413, "limit is 500"),
    "Arrow word": (
        arrow(pa.table({"a": ["0", "x"], "b": [0, 0], "c": [0, 0]})),
        400,
        "row 1, column 'a'",
    ),
}


def test_bad_requests_name_their_cause_and_spare_their_neighbours(server):
    expected = regressor().predict(FRAME[:1])

    def bad(name):
        body, status, cause = BAD[name]
        kind = {"Content-Type": MEDIA_TYPE} if name.startswith("Arrow") else {}
        answer = send(server.predict, body, KEY | kind)
        assert (answer.status_code, cause in answer.json()["error"]) == (status, True), answer.text
        assert_allclose(
            send(server.predict, {"instances": X[:1].tolist()}).json()["predictions"], expected
        )

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(bad, BAD))
    assert send(server.predict, (b" " * 65_536 for _ in range(20))).status_code == 413


def test_a_full_queue_says_when_to_retry(server):
    workers = named(server.pid, "WorkerActor")
    with ThreadPoolExecutor(24) as threads:
        for worker in workers:
            worker.suspend()
        try:
            calls = [
                threads.submit(send, server.predict, {"instances": [[0, 0, 0]]}) for _ in range(24)
            ]
            assert eventually(lambda: sum(call.done() for call in calls) >= 8)
        finally:
            for worker in workers:
                worker.resume()
    refused = [call.result() for call in calls if not call.result().ok]
    assert len(refused) == 8
    assert {(r.status_code in (429, 503), r.headers["Retry-After"]) for r in refused} == {
        (True, "1")
    }


def test_killed_workers_and_replicas_are_replaced_and_no_answer_is_wrong(server):
    expected, body = regressor().predict(FRAME[:200]), {"instances": X[:200].tolist()}
    named(server.pid, "WorkerActor")[0].kill()
    assert_allclose(send(server.predict, body).json()["predictions"], expected, atol=1e-10)
    workers = named(server.pid, "WorkerActor")
    (replica,) = named(server.pid, "ServeReplica")
    replica.kill()
    assert eventually(lambda: not alive(replica) and send(server.url).ok, 90)
    assert_allclose(send(server.predict, body).json()["predictions"], expected, atol=1e-10)
    assert all(map(alive, workers))


def test_a_new_version_takes_over_without_a_failure_and_a_damaged_one_never_does(server, tmp_path):
    expected, body = regressor().predict(FRAME[:200]), {"instances": X[:200].tolist()}
    shifts = []

    def shift():
        found = send(server.predict, body).json()["predictions"] - expected
        assert np.ptp(found) < 1e-6
        shifts.append(round(found[0]))
        return shifts[-1]

    regressor(50).save(tmp_path)
    max(tmp_path.glob("*/*.pack")).write_bytes(b"damaged")
    for path in sorted(tmp_path.iterdir()):
        os.replace(path, server.folder / path.name)
    assert not eventually(lambda: shift() != 0, 2.5)
    regressor(100).save(server.folder)
    assert eventually(lambda: shift() == 100)
    assert set(shifts) == {0, 100}


def test_classifiers_and_transport_maps(server):
    model = MultiscaleClassifier(Matern(), 0.1, backend="local").fit(
        X, np.where(y > 0, "up", "down")
    )
    swap(server, model)
    answer = send(f"{server.predict}?probabilities=true", {"instances": X[:5].tolist()}).json()
    assert (answer["predictions"], answer["classes"]) == (
        model.predict(X[:5]).tolist(),
        ["down", "up"],
    )
    assert_allclose(answer["probabilities"], model.predict_proba(X[:5]), atol=1e-10)
    model = TransportMap(backend="local").fit(*clouds(50, 2))
    swap(server, model)
    assert_allclose(
        send(server.predict, {"instances": [[0, 0]]}).json()["predictions"],
        model.transform([[0, 0]]),
    )


def test_a_chain_is_served_like_any_regressor(server):
    frame, price = shops(150)
    stage = MultiscaleRegressor(Matern(), 0.01, "standard", backend="local")
    model = Chain([("a", stage, ["area", "town"]), ("b", stage, "late")]).fit(frame, price)
    swap(server, model)
    rows = frame[["area", "town", "late"]][:3].to_dict("records")
    answer = send(server.predict, {"instances": rows}).json()
    assert_allclose(answer["predictions"], model.predict(frame[:3]), atol=1e-8)


def test_mixed_columns_are_read_as_the_library_reads_them(server):
    frame, price = shops(150)
    model = MultiscaleRegressor(backend="local").fit(frame, price)
    swap(server, model)
    asked = frame[:20].assign(town=pd.Categorical(["Atlantis", None, *frame.town[2:20]]))
    asked.loc[3, "opened"] = None
    records = json.loads(
        asked.rename(columns=str.upper).to_json(orient="records", date_format="iso")
    )
    for instances in records, [list(record.values()) for record in records]:
        answer = send(server.predict, {"instances": instances}).json()
        assert_allclose(answer["predictions"], model.predict(asked), atol=1e-9)
    answer = send(server.predict, arrow(pa.table(asked)), KEY | {"Content-Type": MEDIA_TYPE})
    found = pa.ipc.open_stream(answer.content).read_all()["prediction"]
    assert_allclose(found, model.predict(asked), atol=1e-9)
    refused = send(server.predict, {"instances": [{**records[0], "OPENED": "soon"}]})
    assert (refused.status_code, "'soon' is not a date" in refused.text) == (400, True)


def test_samplers(server):
    assert send(f"{server.url}:sample", {"n": 1}).status_code == 400
    model = ConditionalSampler(backend="local").fit(FRAME[["a"]], FRAME[["b", "c"]])
    swap(server, model)
    answer = send(f"{server.url}:sample", {"n": 7, "given": {"a": 0.2}, "random_state": 3}).json()
    assert answer["columns"] == ["b", "c"]
    assert_allclose(answer["samples"], model.sample(0.2, 7, random_state=3), atol=1e-9)
    for body in (
        {"n": 1},
        {"n": 0, "given": 0},
        {"given": "x"},
        {"given": {"b": 1}},
        {"given": [[{}]]},
    ):
        assert send(f"{server.url}:sample", body).status_code == 400
    assert send(f"{server.url}:sample", {"n": 501, "given": 0}).status_code == 413
    assert send(server.predict, {"instances": [[0]]}).status_code == 400


@pytest.mark.parametrize(
    ("words", "cause"),
    [("m --host 0.0.0.0", "RAYKERN_API_KEY"), ("absent", "no model"), ("m --name a/b", "URL")],
)
def test_the_command_refuses_before_it_starts_anything(command, monkeypatch, words, cause):
    monkeypatch.delenv("RAYKERN_API_KEY", raising=False)
    monkeypatch.setattr("raykern.serving.server.connect", pytest.fail)
    regressor().save("m")
    code, _, err = command("serve", *words.split())
    assert (code, cause in err) == (2, True)
