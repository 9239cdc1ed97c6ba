"""Any body is read, or refused with a 4xx. Nothing else may come of it."""

import json
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from raykern.serving import v1, v2
from raykern.serving.errors import RequestError, as_bad_request
from raykern.serving.tensors import DTYPES
from raykern.serving.versions import Version
from tests.serving.support import FRAME, X, arrow, y
from tests.support import shops

MODELS = [
    MultiscaleRegressor(Matern(), 0.1, "standard").fit(*data)._handle
    for data in [(X[:60], y[:60]), (FRAME[:60], y[:60]), shops(60)]
]
NAMES = st.sampled_from(["a", "b", "c", "area", "town", "late", "opened", "staff", "rows"])
WORDS = st.sampled_from(["2022-01-05", "Zürich", "true", "1e5", "", "\ud800", "99999-01-01"])
CELLS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | WORDS
ANY = st.recursive(
    CELLS, lambda v: st.lists(v, max_size=5) | st.dictionaries(NAMES, v), max_leaves=9
)
ROWS = st.lists(st.lists(CELLS, min_size=3, max_size=5) | st.dictionaries(NAMES, CELLS), max_size=3)
TENSORS = st.fixed_dictionaries(
    {
        "name": NAMES,
        "shape": st.sampled_from([[1], [3], [1, 3], [1, 5], [5], [2**70, 1]]) | ANY,
        "datatype": st.sampled_from(list(DTYPES)),
    },
    optional={
        "data": st.lists(CELLS, max_size=5) | ANY,
        "parameters": st.fixed_dictionaries({"binary_data_size": st.integers(-1, 24)}) | ANY,
    },
)


def answered(exchange, model):
    with as_bad_request():
        rows, outputs = exchange.read(model, 100)
    answers = model.answers(rows.coordinates, outputs)
    assert np.isfinite(answers["predictions"]).all()
    return exchange.write(Version("0", model), answers, rows.warnings)


def try_all(make):
    for model in MODELS:
        with suppress(RequestError):
            answered(make(), model)


@settings(max_examples=200)
@given(st.sampled_from(["instances", "inputs"]), ROWS | ANY, st.none() | ANY)
def test_any_v1_body(key, rows, parameters):
    body = json.dumps({key: rows, "parameters": parameters}).encode()
    try_all(lambda: v1.Predict(body, {}, False, False))


@settings(max_examples=200)
@given(st.lists(TENSORS, max_size=3), st.none() | ANY, st.binary(max_size=24))
def test_any_v2_body(inputs, outputs, tail):
    head = json.dumps({"inputs": inputs, "outputs": outputs}).encode()
    try_all(lambda: v2.Infer("m", head + tail, str(len(head))))


@settings(max_examples=200)
@given(
    st.sampled_from([FRAME[:2], shops(2)[0]]),
    st.dictionaries(st.integers(0, 2000), st.integers(0, 255), max_size=3),
)
def test_any_damage_to_an_arrow_body(frame, changes):
    body = bytearray(arrow(pa.table(frame).replace_schema_metadata()))
    for place, byte in changes.items():
        body[place % len(body)] = byte
    try_all(lambda: v1.Predict(bytes(body), {}, True, True))


@pytest.mark.parametrize("datatype", DTYPES)
def test_every_datatype_is_read_as_bytes(datatype):
    values = np.array([[1, 0, 1]])
    content = {
        "BYTES": b"".join(b"\1\0\0\0%d" % value for value in values[0]),
        "BF16": b"\x80\x3f\0\0\x80\x3f",
    }.get(datatype) or values.astype(DTYPES[datatype]).tobytes()
    tensor = {"name": "x", "shape": [1, 3], "datatype": datatype}
    head = json.dumps({"inputs": [tensor | {"parameters": {"binary_data_size": len(content)}}]})
    rows, _ = v2.Infer("m", head.encode() + content, str(len(head))).read(MODELS[0], 1)
    assert rows.coordinates.tolist() == values.tolist()
