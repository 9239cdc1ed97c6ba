"""The bodies of the Open Inference Protocol, KServe's V2, with its binary tensor extension."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from raykern.files.frames import column_of
from raykern.files.json_value import Json
from raykern.files.table import Table, listing
from raykern.models.model import Answers, Outputs
from raykern.models.predictor import Predictor
from raykern.serving import json_body
from raykern.serving.errors import require_few_rows
from raykern.serving.exchange import (
    OUTPUTS,
    VALUED,
    Reply,
    asked_outputs,
    flag,
    parameters_of,
    unknown_parameters,
)
from raykern.serving.rows import (
    SOURCE,
    RequestRows,
    from_columns,
    from_matrix,
    from_table,
    require_width,
    used_places,
)
from raykern.serving.tensors import Tensor, written
from raykern.serving.versions import Version

JSON_LENGTH = "Inference-Header-Content-Length"


def offered_outputs(model: Predictor) -> list[str]:
    extras = [name for name in OUTPUTS if model.offers(asked_outputs({name: True}))]
    return ["predictions", *extras] + ["classes"] * ("probabilities" in extras)


@dataclass
class Infer:
    name: str  # the model's
    body: bytes
    json_length: str | None
    _id: str | None = None
    _as_bytes: dict[str, bool] = field(default_factory=dict)  # for each output that is wanted

    def read(self, model: Predictor, most_rows: int) -> tuple[RequestRows, Outputs]:
        length = self.json_length or str(len(self.body))
        if not length.isdecimal() or len(length) > 12 or int(length) > len(self.body):
            raise ValueError(f"{JSON_LENGTH} must be the number of the body's bytes that are JSON.")
        head = self.body[: int(length)]
        keys = ["inputs", "outputs", "parameters", "id", "model_name", "model_version"]
        given = json_body.parse_object(head, keys)
        self._id, parameters = given.get("id"), parameters_of(given)
        if not isinstance(self._id, str | None):
            raise ValueError('"id" must be text.')
        outputs = self._outputs(model, given.get("outputs"), parameters)
        if not isinstance(entries := given.get("inputs"), list) or not entries:
            raise ValueError('"inputs" must be a list of at least one tensor.')
        tensors, rest = [], memoryview(self.body)[len(head) :]
        for entry in entries:
            tensor, rest = Tensor.of(entry, rest)
            tensors.append(tensor)
        if len(rest):
            raise ValueError(f"The body ends in {len(rest):,} bytes that belong to no input.")
        rows = _rows(model, tensors, most_rows)
        return replace(rows, warnings=rows.warnings + unknown_parameters(parameters)), outputs

    def _outputs(self, model: Predictor, entries: object, parameters: Json) -> Outputs:
        """By default all but `std`, which may have to rebuild the factors."""
        model.require_outputs(asked := asked_outputs(parameters))
        offered = offered_outputs(model) + [n for n in VALUED if parameters.get(n) is not None]
        entries = entries or [{"name": name} for name in offered if name != "std" or asked.std]
        usual = parameters.get("binary_data_output", False)
        for entry in entries if isinstance(entries, list) else [None]:
            if (
                isinstance(entry, dict)
                and (name := entry.get("name")) in VALUED
                and name not in offered
            ):
                raise ValueError(f'The output "{name}" needs a parameter of that name.')
            if not isinstance(entry, dict) or entry.get("name") not in offered:
                raise ValueError(f'Each of "outputs" must have a "name" among {listing(offered)}.')
            if (options := parameters_of(entry)).get("classification"):
                raise ValueError('There is no "classification" extension. Ask for "probabilities".')
            self._as_bytes[entry["name"]] = flag("binary_data", options.get("binary_data", usual))
        options = {name: parameters[name] if name in VALUED else True for name in self._as_bytes}
        return asked_outputs(options | {"noise": int(asked.noise)})

    def write(self, version: Version, answers: Answers, warnings: list[str]) -> Reply:
        values: dict[str, Any] = answers | {"classes": version.predictor.classes}
        tensors = (written(name, values[name], binary) for name, binary in self._as_bytes.items())
        entries, parts = zip(*tensors)
        response: Json = {"model_name": self.name, "model_version": version.name}
        response["outputs"] = entries
        if self._id is not None:
            response["id"] = self._id
        if warnings:  # a parameter is one value, and some clients show nothing else
            response |= {"warnings": warnings, "parameters": {"warnings": "\n".join(warnings)}}
        head = json.dumps(response).encode()
        if not any(self._as_bytes.values()):
            return Reply(head)
        headers = {JSON_LENGTH: str(len(head))}
        return Reply(b"".join([head, *parts]), "application/octet-stream", headers)


def _rows(model: Predictor, tensors: list[Tensor], most: int) -> RequestRows:
    """From one matrix, or from a tensor for each column."""
    inputs, first = model.inputs, tensors[0]
    is_column = first.name in (inputs.names or ()) and first.shape[1:] in ((), (1,))
    if len(tensors) == 1 and not is_column:
        is_one_row = len(first.shape) == 1 and len(used_places(inputs)) > 1
        require_few_rows(count := 1 if is_one_row else first.shape[0], most)
        matrix = first.array().reshape(count, -1)
        if matrix.dtype != object:
            return from_matrix(model, matrix)
        require_width(inputs, matrix.shape[1], "A row")
        return from_columns(model, list(matrix.T))
    require_few_rows(count := first.shape[0], most)
    for tensor in tensors:
        if tensor.shape not in ((count,), (count, 1)):
            raise ValueError(
                f"Input {tensor.name[:60]!r} has the shape {list(tensor.shape)}. Send one matrix, "
                f"or for each column a tensor of the shape [{count}]."
            )
    columns = {tensor.name: tensor.array().ravel() for tensor in tensors}
    if len(columns) < len(tensors):
        raise ValueError("Two inputs have the same name.")
    if inputs.names is None:
        require_width(inputs, len(columns), "A row")
        return from_columns(model, list(columns.values()))
    return from_table(model, Table(pa.table({n: column_of(c) for n, c in columns.items()}), SOURCE))
