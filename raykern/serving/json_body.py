"""JSON request bodies to a model's rows."""

import json
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from raykern.columns.checks import require_finite
from raykern.data.images import as_rows
from raykern.files.json_value import Json
from raykern.files.limits import is_nested_beyond
from raykern.files.table import listing, lookup
from raykern.kernels.image_features import Convolution
from raykern.models.predictor import Predictor
from raykern.serving.errors import RequestError, require_few_rows
from raykern.serving.rows import (
    SOURCE,
    RequestRows,
    from_lists,
    from_matrix,
    require_width,
    used_places,
)

DEEPEST = 16  # a valid body has about five levels
_NUMBERS: set[type] = {int, float, bool}
_NESTING = f"The body is nested more than {DEEPEST} levels deep."


def parse_object(body: bytes, keys: Sequence[str]) -> Json:
    if is_nested_beyond(body, DEEPEST):
        raise RequestError(400, _NESTING)
    try:
        parsed = json.loads(body)
    except RecursionError:
        raise RequestError(400, _NESTING) from None
    except ValueError as error:
        raise RequestError(400, f"The body is not valid JSON: {str(error)[:200]}") from None
    if not isinstance(parsed, dict):
        raise RequestError(400, f'The body must be a JSON object, such as {{"{keys[0]}": ...}}.')
    if unknown := parsed.keys() - keys:
        key = _short(unknown.pop())
        raise RequestError(400, f"Unknown key {key}. There are: {', '.join(keys)}.")
    return parsed


def instance_rows(instances: object, model: Predictor, most: int) -> RequestRows:
    """From lists of cells, or from objects by column name."""
    if not isinstance(instances, list) or not instances:
        raise RequestError(400, '"instances" must be a list of at least one row.')
    require_few_rows(len(instances), most)
    inputs, used = model.inputs, used_places(model.inputs)
    names = [inputs.names[j] for j in used] if inputs.names else []
    rows, types = [], set[type]()
    for i, instance in enumerate(instances):
        values = _by_name(instance, i, names) if isinstance(instance, dict) else instance
        if not isinstance(values, list):
            raise RequestError(400, f"Row {i} must be a list of {len(used)} values, or an object.")
        if isinstance(inputs.embedding, Convolution) and values and isinstance(values[0], list):
            values = as_rows(np.array([values], object), inputs.embedding.shape)[0].tolist()
        if len(values) != len(used):
            require_width(inputs, len(values), f"Row {i}")
            values = [values[j] for j in used]
        rows.append(values)
        types.update(map(type, values))
    if types <= _NUMBERS and (inputs.is_plain or inputs.schema is None):
        try:
            matrix = np.array(rows, float)
        except OverflowError:
            raise RequestError(400, "A row holds a number that is too large.") from None
        require_finite(matrix, SOURCE, inputs.names)  # JSON has null for a missing value
        return from_matrix(model, matrix)
    _require_cells(rows, names, _NUMBERS | {str, type(None)} if inputs.schema else _NUMBERS)
    return from_lists(model, rows)


def as_instances(columns: Json, most: int) -> list[Json]:
    """An object of columns as a list of rows."""
    lists = [cells if isinstance(cells, list) else [cells] for cells in columns.values()]
    if len(lengths := set(map(len, lists))) != 1:
        raise RequestError(400, 'The columns of "inputs" must be lists of one length.')
    require_few_rows(lengths.pop(), most)
    return [dict(zip(columns, row)) for row in zip(*lists)]


def _require_cells(rows: list[list], names: Sequence[str], allowed: set[type]) -> None:
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if type(value) not in allowed or value != value:
                wanted = "a value; null is a missing value" if str in allowed else "a number"
                column = repr(names[j]) if names else j
                message = f"Row {i}, column {column}: {_short(value)} is not {wanted}."
                raise RequestError(400, message)


def _by_name(instance: Json, i: int, names: Sequence[str]) -> list:
    if not names:
        raise RequestError(400, f"Row {i} is an object, but the model's columns have no names.")
    with suppress(KeyError):
        return [instance[name] for name in names]
    keys = [lookup(name, list(instance)) for name in names]
    if absent := [name for name, key in zip(names, keys) if key is None]:
        raise RequestError(400, f"Row {i} lacks the column {listing(absent)}.")
    return [instance[str(key)] for key in keys]


def _short(value: object) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else json.dumps(value)[:60]


def plain_list(values: np.ndarray) -> list:
    return (values.astype(str) if values.dtype.kind in "MmS" else values).tolist()
