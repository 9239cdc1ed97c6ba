"""Asks a server through KServe's and Triton's clients, in an environment without raykern.

It reads {"root", "columns"} and prints what each call gave.
"""

import asyncio
import json
import sys

import kserve
import numpy as np
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

KEY = {"Authorization": "Bearer secret"}
asked = json.load(sys.stdin)
ROOT, COLUMNS = (
    asked["root"],
    {
        name: np.array(own, object if isinstance(own[0], str) else None)
        for name, own in asked["columns"].items()
    },
)
FORMS = [COLUMNS]
if all(own.dtype == float for own in COLUMNS.values()):
    FORMS.append({"rows": np.column_stack(list(COLUMNS.values()))})
checks, answers = {}, []


def plain(array):
    return [own.decode() if isinstance(own, bytes) else own for own in array.tolist()]


async def through_kserve():
    async with kserve.InferenceRESTClient(kserve.RESTConfig(protocol="v1")) as client:
        checks["v1 live"] = await client.is_server_live(ROOT)
        checks["v1 model"] = await client.is_model_ready(ROOT, "m", KEY)
        rows = list(zip(*asked["columns"].values()))
        for key in "instances", "inputs":
            body = {key: rows, "parameters": {asked["extra"]: True}}
            answers.append(await client.infer(ROOT, body, "m", dict(KEY)))
    async with kserve.InferenceRESTClient(kserve.RESTConfig(protocol="v2")) as client:
        checks["v2 live"] = await client.is_server_live(ROOT)
        checks["v2 ready"] = await client.is_server_ready(ROOT)
        checks["v2 model"] = await client.is_model_ready(ROOT, "m", KEY)
        for form in FORMS:
            for binary in False, True:
                inputs = filled(kserve.InferInput, form, binary)
                parameters = {asked["extra"]: True, "binary_data_output": binary}
                request = kserve.InferRequest("m", inputs, parameters=parameters)
                found = await client.infer(ROOT, request, "m", dict(KEY))
                answers.append({own.name: plain(own.as_numpy()) for own in found.outputs})


def filled(kind, form, binary):
    inputs = [kind(n, list(own.shape), np_to_triton_dtype(own.dtype)) for n, own in form.items()]
    for each, own in zip(inputs, form.values()):
        each.set_data_from_numpy(own, binary_data=binary)
    return inputs


def through_triton():
    client = triton.InferenceServerClient(ROOT.removeprefix("http://"))
    facts = client.get_model_metadata("m", headers=KEY)
    (version,), names = facts["versions"], ["predictions", asked["extra"]]
    checks["triton live"] = client.is_server_live() and client.is_server_ready()
    checks["triton model"] = client.is_model_ready("m", version, KEY)
    checks["triton other model"] = not client.is_model_ready("other", headers=KEY)
    checks["triton server"] = "binary_tensor_data" in client.get_server_metadata(KEY)["extensions"]
    checks["triton inputs"] = [(own["name"], own["datatype"]) for own in facts["inputs"]] == [
        (name, np_to_triton_dtype(own.dtype)) for name, own in COLUMNS.items()
    ]
    for form in FORMS:
        for binary, packing in (False, None), (True, None), (True, "gzip"), (False, "deflate"):
            found = client.infer(
                "m",
                filled(triton.InferInput, form, binary),
                version,
                [triton.InferRequestedOutput(name, binary) for name in names],
                headers=dict(KEY),
                request_compression_algorithm=packing,
            )
            answers.append({name: plain(found.as_numpy(name)) for name in names})
    inputs = filled(triton.InferInput, COLUMNS, True)
    found = client.async_infer("m", inputs, headers=dict(KEY)).get_result()
    checks["triton default outputs"] = len(found.as_numpy("predictions")) == inputs[0].shape()[0]
    try:
        client.infer("m", inputs[1:], headers=dict(KEY))
        checks["triton error"] = False
    except InferenceServerException as error:
        checks["triton error"] = inputs[0].name() in error.message()


asyncio.run(through_kserve())
through_triton()
json.dump({"checks": checks, "answers": answers}, sys.stdout)
