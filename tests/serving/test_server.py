import gzip
import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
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
from raykern.serving.v2 import JSON_LENGTH
from tests.serving.support import (
    FRAME,
    KEY,
    TOKEN,
    X,
    arrow,
    named,
    regressor,
    send,
    served,
    swap,
    y,
)
from tests.support import (
    clouds,
    eventually,
    shops,
)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served") / "waves"
    with served(
        folder, "--max-rows 500 --max-body-mb 1 --max-body-seconds 2 --max-queue 16"
    ) as found:
        yield found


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


def test_inputs_and_parameters_and_liveness(server):
    mean, std = regressor().predict(FRAME[:3], True)
    for inputs in X[:3].tolist(), FRAME[:3].to_dict("list"):
        answer = send(server.predict, {"inputs": inputs, "parameters": {"std": True}}).json()
        assert_allclose([answer.pop("predictions"), answer.pop("std")], [mean, std], atol=1e-8)
        assert not answer
    answer = send(server.predict, {"inputs": X[:1].tolist(), "parameters": {"sdt": True}}).json()
    assert "'sdt' has no effect" in answer["warnings"][0]
    assert send(f"{server.root}/", None, {}).json() == {"status": "alive"}
    assert send(f"{server.root}/v2/health/ready", None, {}).json() == {"ready": True}
    assert "openapi.json" in send(f"{server.root}/docs").text


def test_tensors_as_json_and_as_bytes(server):
    expected, each = regressor().predict(FRAME[:4]), {"shape": [4], "datatype": "FP64"}
    matrix = {"name": "x", "shape": [4, 3], "datatype": "FP64"}
    for inputs in (
        [matrix | {"data": X[:4].tolist()}],
        [matrix | {"data": X[:4].ravel().tolist()}],
        [each | {"name": name, "data": FRAME[name][:4].tolist()} for name in "cab"],
    ):
        answer = send(server.infer, {"inputs": inputs, "id": "7"}).json()
        assert (answer["id"], answer["outputs"][0]["shape"]) == ("7", [4])
        assert_allclose(answer["outputs"][0]["data"], expected, atol=1e-10)
    inputs = [matrix | {"parameters": {"binary_data_size": 96}}]
    head = json.dumps({"inputs": inputs, "parameters": {"binary_data_output": True}}).encode()
    headers = KEY | {JSON_LENGTH: str(len(head)), "Content-Encoding": "gzip"}
    answer = send(server.infer, gzip.compress(head + X[:4].tobytes()), headers)
    assert_allclose(np.frombuffer(answer.content[int(answer.headers[JSON_LENGTH]) :]), expected)
    assert send(server.v2).json()["inputs"][0] == {"name": "a", "datatype": "FP64", "shape": [-1]}


def test_the_key_and_the_limits_cover_tensors(server):
    tensor = {"name": "x", "shape": [501, 3], "datatype": "FP32", "data": [0] * 1503}
    assert send(server.infer, {"inputs": [tensor]}).status_code == 413
    packed = gzip.compress(b" " * (50 << 20))
    assert send(server.infer, packed, KEY | {"Content-Encoding": "gzip"}).status_code == 413
    assert send(server.infer, {"inputs": [tensor]}, {}).status_code == 401
    for url in server.v2, f"{server.v2}/ready", f"{server.root}/v2":
        assert (send(url).status_code, send(url, None, {}).status_code) == (200, 401)
    assert send(f"{server.v2}/versions/0").status_code == 404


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
    "deep and closed": (b'{"instances": %s0%s}' % (b"[0," * 17, b"]" * 17), 400, "nested"),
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
            body = {"instances": [[0, 0, 0]], "std": True}  # which only a worker can answer
            calls = [threads.submit(send, server.predict, body) for _ in range(24)]
            assert eventually(lambda: sum(call.done() for call in calls) >= 8)
        finally:
            for worker in workers:
                worker.resume()
    refused = [call.result() for call in calls if not call.result().ok]
    assert len(refused) == 8
    assert {(r.status_code in (429, 503), r.headers["Retry-After"]) for r in refused} == {
        (True, "1")
    }


def test_stalled_uploads_are_timed_out_and_leave_the_queue(server):
    head = "POST /v1/models/waves:predict HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer secret\r\n"
    address = "127.0.0.1", int(server.root.rpartition(":")[2])
    with ExitStack() as stack:
        uploads = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(16)]
        for upload in uploads:
            upload.sendall(f"{head}Content-Length: 99\r\n\r\n".encode() + b" " * 20)
        for upload in uploads:
            answer = upload.makefile("rb").read()
            assert answer.startswith(b"HTTP/1.1 408") and b"limit of 2 s" in answer
        assert send(server.predict, {"instances": [[0, 0, 0]]}).ok


def test_the_server_is_not_starved_by_the_tests_beside_it(server):
    (replica,) = named(server.pid, "ServeReplica")
    actors = [replica, *named(server.pid, "WorkerActor")]
    assert {actor.nice() for actor in actors} == {os.nice(0)}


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
    assert eventually(lambda: send(server.url).json()["last_refusal"])
    refusal = send(server.url).json()["last_refusal"]
    assert "checksum" in refusal["reason"]
    regressor(100).save(server.folder)
    assert eventually(lambda: shift() == 100)
    assert set(shifts) == {0, 100}
    version = send(server.url).json()["version"]
    assert eventually(lambda: f"Took version {version}" in server.said[-1])
    assert sum(f"Refused version {refusal['version']}" in line for line in server.said) == 1
    url = next(line.split()[3].rstrip(",") for line in server.said if line.startswith("Metrics"))
    token = {"Authorization": f"Bearer {TOKEN}"}
    assert eventually(lambda: "ray_raykern_refused_versions_total" in send(url, None, token).text)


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


def test_a_caller_is_told_the_columns_and_what_was_odd_in_its_own_rows(server):
    frame, price = shops(150)
    with pytest.warns(UserWarning, match="identifiers"):
        model = MultiscaleRegressor(Matern(), 0.01, "standard").fit(
            frame.assign(id=range(150)), price
        )
    swap(server, model)
    facts = send(server.url).json()
    kinds = ["number", "category", "boolean", "date", "number", "identifier"]
    assert [column["kind"] for column in facts["columns"]] == kinds
    row, expected = facts["example"], model.predict(pd.DataFrame([facts["example"]]))
    for instance in row, list(row.values()), [*row.values(), 7]:
        assert send(server.predict, {"instances": [instance]}).json() == {
            "predictions": pytest.approx(expected.tolist())
        }
    assert "opened" in send(f"{server.root}/openapi.json").text
    assert "opened" not in send(f"{server.root}/openapi.json", None, {}).text
    rows = [row, row | {"town": "Atlantis"}, row | {"area": -99999}]
    unseen, far = send(server.predict, {"instances": rows}).json()["warnings"]
    assert unseen.startswith("Row 1, column 'town': the level 'Atlantis'")
    assert far.startswith("Row 2, column 'area': -99999 is far outside")
    answer = send(
        server.predict, arrow(pa.Table.from_pylist(rows)), KEY | {"Content-Type": MEDIA_TYPE}
    )
    notes = pa.ipc.open_stream(answer.content).schema.metadata[b"warnings"]
    assert json.loads(notes) == [unseen, far]
    for change, cause in ({"late": "maybe"}, "not a boolean"), ({"opened": "01/02/2022"}, "first"):
        refused = send(server.predict, {"instances": [row | change]})
        assert (refused.status_code, cause in refused.text, "--" in refused.text) == (
            400,
            True,
            False,
        )


def test_samplers(server):
    assert send(f"{server.url}:sample", {"n": 1}).status_code == 400
    model = ConditionalSampler(backend="local").fit(FRAME[["a"]], FRAME[["b", "c"]])
    swap(server, model)
    answer = send(f"{server.url}:sample", {"n": 7, "given": {"a": 0.2}, "random_state": 3}).json()
    assert answer["columns"] == ["b", "c"]
    assert_allclose(answer["samples"], model.sample(0.2, 7, random_state=3), atol=1e-9)
    body = {"n": 7, "given": 0.2, "random_state": 3, "independent": True}
    free = model.sample(0.2, 7, independent=True, random_state=3)
    assert_allclose(send(f"{server.url}:sample", body).json()["samples"], free, atol=1e-9)
    for body in (
        {"n": 1},
        {"n": 0, "given": 0},
        {"given": 0, "independent": "yes"},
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
