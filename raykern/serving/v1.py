"""The bodies of KServe's V1 protocol, and Arrow in their place."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

from raykern.files.json_value import Json
from raykern.models.model import Answers, Outputs
from raykern.models.predictor import Predictor
from raykern.serving import arrow_body, json_body
from raykern.serving.errors import RequestError
from raykern.serving.exchange import (
    OPTIONS,
    Reply,
    asked_outputs,
    parameters_of,
    unknown_parameters,
)
from raykern.serving.rows import RequestRows
from raykern.serving.versions import Version


@dataclass
class Predict:
    body: bytes
    query: Mapping[str, str]
    arrow_in: bool
    arrow_out: bool
    _levels: tuple[float, ...] = ()  # of the quantiles, which name their columns

    def read(self, model: Predictor, most_rows: int) -> tuple[RequestRows, Outputs]:
        given: Json = dict(self.query)
        if unknown := given.keys() - set(OPTIONS):
            raise RequestError(400, f"Unknown option {unknown.pop()[:60]!r}. There are: {OPTIONS}.")
        if not self.arrow_in:
            keys = ["instances", "inputs", "parameters", *OPTIONS]
            given |= json_body.parse_object(self.body, keys)
        parameters = parameters_of(given)
        model.require_outputs(outputs := asked_outputs(given | parameters))
        self._levels = outputs.quantiles
        if self.arrow_in:
            return arrow_body.arrow_rows(self.body, model, most_rows), outputs
        if "instances" in given and "inputs" in given:
            raise RequestError(400, 'Send the rows as "instances" or as "inputs", not as both.')
        instances = given.get("instances", given.get("inputs"))
        if "inputs" in given and isinstance(instances, dict):
            instances = json_body.as_instances(instances, most_rows)
        rows = json_body.instance_rows(instances, model, most_rows)
        return replace(rows, warnings=rows.warnings + unknown_parameters(parameters)), outputs

    def write(self, version: Version, answers: Answers, warnings: list[str]) -> Reply:
        model = version.predictor
        if self.arrow_out:
            content = arrow_body.arrow_bytes(
                model.target.as_columns(answers, self._levels), warnings
            )
            return Reply(content, arrow_body.MEDIA_TYPE)
        if "probabilities" in answers and model.classes is not None:
            answers = {**answers, "classes": model.classes}
        listed = {key: json_body.plain_list(values) for key, values in answers.items()}
        notes = {"warnings": warnings} if warnings else {}
        return Reply(json.dumps(listed | notes, default=str).encode())
