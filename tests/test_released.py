"""Never regenerate these fixtures: a change that breaks one needs a migration."""

import json
from pathlib import Path

import joblib
import pytest

from tests.released import assert_same_answers, public_signatures

FIXTURES = Path(__file__).parent / "fixtures"
PICKLES = sorted(path for path in FIXTURES.glob("pickles-*/*") if path.suffix != ".json")


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_released_pickles_give_their_answers(path):
    assert_same_answers(joblib.load(path), json.loads(path.with_suffix(".json").read_text()))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("signatures-*")), ids=lambda path: path.stem)
def test_every_released_call_and_flag_still_works(path):
    today = public_signatures()
    for name, released in json.loads(path.read_text()).items():
        by_position = [entry for entry in released if entry[1] == "position"]
        assert today[name][: len(by_position)] == by_position, name
        assert all(entry in today[name] for entry in released), name
        assert all(entry in released or entry[2] is not None for entry in today[name]), name
