import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from raykern import MultiscaleClassifier
from tests.serving.support import FRAME, regressor, served, swap
from tests.support import outside_environment, shops

PYTHON = Path(__file__).parents[2] / ".venv/clients/bin/python"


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


@pytest.mark.cluster
@pytest.mark.skipif(not PYTHON.exists(), reason="`make test-cluster` installs the clients")
def test_kserves_and_tritons_clients_get_the_librarys_answers(tmp_path):
    with served(tmp_path / "m") as server:
        expected = regressor().predict(FRAME[:5], True)
        for answer in through_clients(server, FRAME[:5], "std"):
            assert_allclose([answer["predictions"], answer["std"]], expected, atol=1e-8)
        frame, price = shops(200)
        frame = frame.assign(opened=frame.opened.astype(str), staff=frame.staff.fillna(0))
        model = MultiscaleClassifier().fit(frame, np.where(price > 4, "élevé", "bas"))
        swap(server, model)
        for answer in through_clients(server, frame[:9], "probabilities"):
            assert answer["predictions"] == model.predict(frame[:9]).tolist()
            assert_allclose(answer["probabilities"], model.predict_proba(frame[:9]), atol=1e-8)
