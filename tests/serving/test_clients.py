"""A served model as its callers meet it: through their clients, and across restarts."""

import json
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raykern
from raykern import MultiscaleClassifier
from tests.serving.support import FRAME, X, named, regressor, send, served, swap
from tests.support import alive, eventually, fixed, outside_environment, shops

pytestmark = pytest.mark.cluster
ROOT = Path(__file__).parents[2]
PYTHON = ROOT / ".venv/clients/bin/python"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(tmp_path_factory.mktemp("served") / "m") as found:
        yield found


def through_clients(server, frame, extra):
    asked = {"root": server.root, "columns": frame.to_dict("list"), "extra": extra}
    done = subprocess.run(
        [PYTHON, Path(__file__).with_name("clients.py")],
        input=json.dumps(asked),
        capture_output=True,
        text=True,
        env=outside_environment(NO_PROXY="127.0.0.1", no_proxy="127.0.0.1"),
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert [name for name, passed in found["checks"].items() if passed is not True] == []
    assert len(found["answers"]) >= 8
    return found["answers"]


@pytest.mark.skipif(not PYTHON.exists(), reason="`make test-cluster` installs the clients")
def test_kserves_and_tritons_clients_get_the_librarys_answers(server):
    swap(server, regressor())
    expected = regressor().predict(FRAME[:5], True)
    for answer in through_clients(server, FRAME[:5], "std"):
        assert_allclose([answer["predictions"], answer["std"]], expected, atol=1e-8)
    body = {"instances": X[:5].tolist(), "std": True, "noise": False}
    expected = regressor().predict(FRAME[:5], True, noise=False)[1]
    assert_allclose(send(server.predict, body).json()["std"], expected, atol=1e-8)
    answer = send(server.predict + "?quantiles=0.1,0.9", body).json()
    assert_allclose(answer["quantiles"], regressor().predict_quantiles(FRAME[:5], [0.1, 0.9]), 1e-6)
    frame, price = shops(200)
    frame = frame.assign(opened=frame.opened.astype(str), staff=frame.staff.fillna(0))
    model = fixed(MultiscaleClassifier).fit(frame, np.where(price > 4, "élevé", "bas"))
    swap(server, model)
    for answer in through_clients(server, frame[:9], "probabilities"):
        assert answer["predictions"] == model.predict(frame[:9]).tolist()
        assert_allclose(answer["probabilities"], model.predict_proba(frame[:9]), atol=1e-8)


def test_the_tutorials_endpoint_answers_its_calls(server, command):
    text = (ROOT / "docs/tutorial-table.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
    command(*re.findall("^raykern (fit.*)", text, re.M)[0].split())
    swap(server, model := raykern.load("diabetes"))
    facts, answer = (
        send(
            words[0].replace("http://127.0.0.1:8000/v1/models/diabetes", server.url), *words[2:]
        ).json()
        for words in map(shlex.split, re.findall("^curl (.*)", text, re.M))
    )
    assert list(facts["example"]) == list(model.feature_names_in_)
    assert 100 < answer["predictions"][0] < 300 and answer["std"][0] > 0


def test_killed_workers_and_replicas_are_replaced_and_no_answer_is_wrong(server):
    swap(server, regressor())
    expected, body = regressor().predict(FRAME[:200]), {"instances": X[:200].tolist(), "std": True}
    named(server.pid, "WorkerActor")[0].kill()
    assert_allclose(send(server.predict, body).json()["predictions"], expected, atol=1e-10)
    workers = named(server.pid, "WorkerActor")
    (replica,) = named(server.pid, "ServeReplica")
    replica.kill()
    assert eventually(lambda: not alive(replica) and send(server.url).ok, 90)
    assert_allclose(send(server.predict, body).json()["predictions"], expected, atol=1e-10)
    assert all(map(alive, workers))
