"""A valid body gets the library's answers. Any other is read, or refused with a 4xx."""

import json
from contextlib import suppress
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from raykern.serving import v1, v2
from raykern.serving.errors import RequestError, as_bad_request
from raykern.serving.tensors import DTYPES
from raykern.serving.versions import Version
from tests.serving.support import FRAME, X, arrow, y
from tests.support import fixed, shops

ESTIMATORS = [fixed().fit(*data) for data in [(X[:60], y[:60]), (FRAME[:60], y[:60]), shops(60)]]
MODELS = [estimator._result for estimator in ESTIMATORS]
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


NUMBERS = st.floats(-1, 1) | st.integers(-1, 1)
SHOP = {
    "area": st.floats(500, 3000),
    "town": st.sampled_from(["Zürich", "=Lyon", '[{"Atlantis\\' * 20]),
    "late": st.booleans(),
    "opened": st.dates(date(2021, 1, 1), date(2023, 1, 1)).map(str),
    "staff": st.integers(1, 9) | st.none(),
}
DATATYPES = {"town": "BYTES", "late": "BOOL", "opened": "BYTES", "staff": "INT32"}


@st.composite
def valid_rows(draw):
    """An estimator, some records that it takes, and its predictions."""
    estimator = draw(st.sampled_from(ESTIMATORS))
    cells = SHOP if estimator.n_features_in_ == 5 else dict.fromkeys("abc", NUMBERS)
    records = draw(st.lists(st.fixed_dictionaries(cells), min_size=1, max_size=20))
    return estimator._result, records, estimator.predict(pd.DataFrame(records)[list(cells)])


@settings(max_examples=60)
@given(valid_rows(), st.sampled_from(["instances", "inputs"]), st.booleans())
def test_a_valid_v1_body_is_answered(case, key, by_name):
    model, records, expected = case
    names = model.inputs.names or "abc"
    rows = (
        records if by_name and model.inputs.names else [[own[n] for n in names] for own in records]
    )
    reply = answered(v1.Predict(json.dumps({key: rows}).encode(), {}, False, False), model)
    assert_allclose(json.loads(reply.content)["predictions"], expected, atol=1e-9)


@settings(max_examples=60)
@given(valid_rows(), st.booleans())
def test_a_valid_v2_body_is_answered(case, as_bytes):
    (model, records, expected), inputs, tail = case, [], b""
    for name in model.inputs.names or "abc":
        values, datatype = [own[name] for own in records], DATATYPES.get(name, "FP64")
        inputs.append({"name": name, "shape": [len(values)], "datatype": datatype, "data": values})
        if as_bytes and datatype == "FP64":
            tail += np.array(inputs[-1].pop("data"), "<f8").tobytes()
            inputs[-1]["parameters"] = {"binary_data_size": 8 * len(values)}
    head = json.dumps({"inputs": inputs}).encode()
    reply = answered(v2.Infer("m", head + tail, str(len(head))), model)
    assert_allclose(json.loads(reply.content)["outputs"][0]["data"], expected, atol=1e-9)


@settings(max_examples=30)
@given(valid_rows())
def test_a_valid_arrow_body_is_answered(case):
    model, records, expected = case
    table = pa.Table.from_pylist(records).select(model.inputs.names or list("abc"))
    reply = answered(v1.Predict(arrow(table), {}, True, True), model)
    assert_allclose(pa.ipc.open_stream(reply.content).read_all()["prediction"], expected, atol=1e-9)


@pytest.mark.parametrize(
    "codes", [[10**15 + 7, 10**15 + 8], [2**62 + 1, 2**62 + 2], [2**63 + 1, 5]]
)
@pytest.mark.parametrize("form", ["columns", "with a null", "matrix"])
def test_a_long_code_in_a_tensor_of_integers_is_its_level(codes, form):
    frame = pd.DataFrame({"shop": np.array(codes * 10, np.uint64), "floor": [1, 1, 2, 2] * 5})
    estimator = fixed(categorical="shop").fit(frame, [3.0, 7.0] * 10)
    each = {"datatype": "INT64" if codes[0] < 2**63 else "UINT64", "shape": [3]}
    shops = [*codes, None if form == "with a null" else codes[0]]
    inputs = [each | {"name": "shop", "data": shops}, each | {"name": "floor", "data": [1] * 3}]
    if form == "matrix":
        inputs = [each | {"name": "x", "shape": [3, 2], "data": [[code, 1] for code in shops]}]
    reply = answered(
        v2.Infer("m", json.dumps({"inputs": inputs}).encode(), None), estimator._result
    )
    assert_allclose(
        json.loads(reply.content)["outputs"][0]["data"][:2], estimator.predict(frame[:2])
    )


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


def test_both_protocols_give_quantiles_and_the_chance_above():
    estimator, model, rows = ESTIMATORS[0], MODELS[0], X[:4]
    expected = estimator.predict_quantiles(rows, [0.1, 0.9]), 1 - estimator.predict_cdf(rows, 0.5)
    options, instances = {"quantiles": "0.1,0.9", "above": "0.5"}, {"instances": rows.tolist()}
    for body, query in (
        (instances, options),
        (instances | {"quantiles": [0.1, 0.9], "above": 0.5}, {}),
    ):
        reply = answered(v1.Predict(json.dumps(body).encode(), query, False, False), model)
        assert list(answer := json.loads(reply.content)) == ["predictions", "quantiles", "above"]
        (
            assert_allclose(answer["quantiles"], expected[0]),
            assert_allclose(answer["above"], expected[1]),
        )
    reply = answered(v1.Predict(json.dumps(instances).encode(), options, False, True), model)
    assert_allclose(pa.ipc.open_stream(reply.content).read_all()["quantile_0.9"], expected[0][:, 1])
    tensor = {"name": "rows", "shape": [4, 3], "datatype": "FP64", "data": rows.ravel().tolist()}
    body = {"inputs": [tensor], "parameters": options}
    outputs = json.loads(answered(v2.Infer("m", json.dumps(body).encode(), None), model).content)
    for output, values in zip(outputs["outputs"][1:], expected, strict=True):
        assert_allclose(np.reshape(output["data"], output["shape"]), values)
    with pytest.raises(RequestError, match="needs a parameter"):
        body = {"inputs": [tensor], "outputs": [{"name": "quantiles"}]}
        answered(v2.Infer("m", json.dumps(body).encode(), None), model)


@settings(max_examples=60)
@given(st.sampled_from(["quantiles", "above"]), ANY)
def test_any_levels_or_value_are_answered_or_refused(name, value):
    body = json.dumps({"instances": X[:1].tolist(), name: value}).encode()
    with suppress(RequestError):
        answer = json.loads(answered(v1.Predict(body, {}, False, False), MODELS[0]).content)
        assert value is None or np.isfinite(answer[name]).all()
