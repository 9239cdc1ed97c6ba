"""Never regenerate these fixtures: a change that breaks one needs a migration."""

import io
import json
import pickle
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raykern
from tests.released import assert_same_answers, public_signatures

FIXTURES = Path(__file__).parent / "fixtures"
RESULTS = ["Centers", "DescentResult", "Matching", "SwapResult", "TransportPlan"]
PUBLIC = {*raykern.__all__, *raykern.kernels.__all__, *RESULTS}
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


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_new_pickle_holds_public_classes_alone_and_gives_the_same_answers(path):
    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("raykern") or name in PUBLIC, (module, name)
            return super().find_class(module, name)

    again = Strict(io.BytesIO(pickle.dumps(joblib.load(path)))).load()
    assert_same_answers(again, json.loads(path.with_suffix(".json").read_text()))


def test_the_last_release_is_pinned_for_every_kind_of_model():
    estimators = {name for name in raykern.__all__ if hasattr(getattr(raykern, name), "fit")}
    pickled = {type(joblib.load(path)).__name__ for path in FIXTURES.glob("pickles-8/*.pkl")}
    saved = {type(raykern.load(path)).__name__ for path in FIXTURES.glob("format-8/*/")}
    released = json.loads((FIXTURES / "signatures-8-whole.json").read_text())
    estimators = {name for name in estimators if f"raykern.{name}" in released}
    assert estimators <= pickled and estimators - saved == {"BalancedClustering"}


def test_a_pickle_of_a_newer_format_says_so():
    state = joblib.load(FIXTURES / "pickles-2/classifier.pkl").__getstate__()
    state["_saved"]["format_version"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        raykern.MultiscaleClassifier().__setstate__(state)


@pytest.mark.parametrize("start", [pd.Timedelta(0), pd.Timestamp("2020")], ids=["duration", "date"])
def test_a_released_sampler_still_takes_times_as_it_did(start):
    sampler = joblib.load(FIXTURES / f"times-2/{type(start).__name__}.pkl")
    given = pd.DataFrame({"d": (start + pd.to_timedelta([0, 31, 60], "D")).as_unit("us")})
    assert_allclose(sampler.sample(given, 3).ravel(), [0, 10, 20], atol=0.05)


def test_a_subclass_keeps_its_own_attributes():
    class Noting(raykern.KernelRegressor):
        def __setstate__(self, state):
            super().__setstate__(state | {"_rng": 1, "_scaling": 2})

    class AsSubclass(pickle.Unpickler):
        def find_class(self, module, name):
            return Noting if name == "KernelRegressor" else super().find_class(module, name)

    model = AsSubclass(
        io.BytesIO((FIXTURES / "pickles-2/kernel-regressor.pkl").read_bytes())
    ).load()
    assert (model._rng, model._scaling, model.predict([[0, 0]]).shape) == (1, 2, (1,))
