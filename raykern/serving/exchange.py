"""One request for predictions and its answer, in whichever protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from raykern.columns.checks import checked_levels, checked_numbers
from raykern.files.json_value import Json
from raykern.files.table import listing
from raykern.models.model import Answers, Outputs
from raykern.models.predictor import Predictor
from raykern.serving.errors import RequestError
from raykern.serving.rows import RequestRows
from raykern.serving.versions import Version

OUTPUTS = ["probabilities", "std"]
FLAGS = dict.fromkeys(OUTPUTS, False) | {"noise": True}  # with their defaults
VALUED = ["quantiles", "above"]  # outputs that are asked for by a value
OPTIONS = [*FLAGS, *VALUED]
MOST_QUANTILES = 100  # each makes the answer as large again as the predictions
# Clients of Triton and MLServer send these unasked.
_THEIR_PARAMETERS = {"binary_data_output", "content_type", "headers", "priority", "timeout"}


@dataclass(frozen=True)
class Reply:
    content: bytes
    media_type: str = "application/json"
    headers: dict[str, str] = field(default_factory=dict)


class Exchange(Protocol):
    body: bytes

    def read(self, model: Predictor, most_rows: int) -> tuple[RequestRows, Outputs]: ...

    def write(self, version: Version, answers: Answers, warnings: list[str]) -> Reply: ...


def asked_outputs(options: Mapping[str, object]) -> Outputs:
    probabilities, std, noise = (flag(key, options.get(key, usual)) for key, usual in FLAGS.items())
    outputs = Outputs(probabilities, std, noise=noise)
    if (levels := options.get("quantiles")) is not None:
        # A query string has no lists, and nor have V2's parameters.
        levels = levels.split(",") if isinstance(levels, str) else levels
        outputs = replace(outputs, quantiles=checked_levels("quantiles", levels))
        if len(outputs.quantiles) > MOST_QUANTILES:
            raise RequestError(400, f"A request may ask for {MOST_QUANTILES} quantiles at most.")
    if (value := options.get("above")) is not None:
        if (above := checked_numbers("above", value)).ndim:
            raise RequestError(400, "above takes one number.")
        outputs = replace(outputs, above=float(above))
    return outputs


def flag(name: str, value: object) -> bool:
    text = str(value).lower() if isinstance(value, str | int) else ""
    if text not in ("true", "1", "false", "0"):
        raise RequestError(400, f"{name} must be true or false.")
    return text in ("true", "1")


def parameters_of(given: Json) -> Json:
    if not isinstance(parameters := given.get("parameters") or {}, dict):
        raise RequestError(400, '"parameters" must be an object.')
    return parameters


def unknown_parameters(parameters: Json) -> list[str]:
    """A warning. Both protocols let a client send any, so they are no error."""
    unknown = [name[:60] for name in parameters if name not in {*OPTIONS, *_THEIR_PARAMETERS}]
    if not unknown:
        return []
    return [f"The parameter {listing(unknown)} has no effect. There are: {listing(OPTIONS)}."]
