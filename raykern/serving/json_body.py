"""JSON request bodies to a model's rows."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from raykern.estimators.handles.handle import Handle
from raykern.files.frames import table_of_rows
from raykern.files.table import Table, listing, lookup
from raykern.serving.errors import RequestError, require_few_rows

DEEPEST = 16  # a valid body has three levels
_NUMBERS: set[type] = {int, float, bool}
_TOO_DEEP = re.compile(rb'(?:\[\s*|\{\s*"[^"]{0,200}"\s*:\s*){%d}' % (DEEPEST + 1))
_NESTING = f"The body is nested more than {DEEPEST} levels deep."


def require_shallow(chunk: bytes) -> None:
    """Catch plain deep nesting as the body arrives. The parser catches the rest."""
    if chunk.count(b"[") + chunk.count(b"{") > DEEPEST and _TOO_DEEP.search(chunk):
        raise RequestError(400, _NESTING)


def parse_object(body: bytes, keys: Sequence[str]) -> dict[str, Any]:
    try:
        parsed = json.loads(body)
    except RecursionError:
        raise RequestError(400, _NESTING) from None
    except ValueError as error:
        raise RequestError(400, f"The body is not valid JSON: {str(error)[:200]}") from None
    if not isinstance(parsed, dict):
        raise RequestError(400, f'The body must be a JSON object, such as {{"{keys[0]}": ...}}.')
    if unknown := parsed.keys() - keys:
        raise RequestError(
            400, f"Unknown key {_short(unknown.pop())}. There are: {', '.join(keys)}."
        )
    return parsed


def instance_rows(instances: Any, model: Handle, most: int) -> np.ndarray:
    """The model's coordinates, from lists of cells, or from objects by column name."""
    if not isinstance(instances, list) or not instances:
        raise RequestError(400, '"instances" must be a list of at least one row.')
    require_few_rows(len(instances), most)
    schema, names, width = model.inputs.schema, model.inputs.names or [], model.inputs.count
    unused = {column.name for column in schema.columns if not column.width} if schema else set()
    rows = []
    types: set[type] = set()
    for i, instance in enumerate(instances):
        values = _by_name(instance, i, names, unused) if isinstance(instance, dict) else instance
        if not isinstance(values, list):
            raise RequestError(400, f"Row {i} must be a list of {width} values, or an object.")
        if len(values) != width:
            raise RequestError(400, f"Row {i} has {len(values)} values; the model takes {width}.")
        rows.append(values)
        types.update(map(type, values))
    try:
        if types <= _NUMBERS and model.inputs.is_plain:
            return np.array(rows, float)
        if types <= _NUMBERS and schema is None:  # wide rows, of a model that took them sparse
            return model.inputs.rows(np.array(rows, float))
    except OverflowError:
        raise RequestError(400, "A row holds a number that is too large.") from None
    _require_cells(rows, names, _NUMBERS | {str, type(None)} if schema else _NUMBERS)
    assert schema is not None  # without one, only numbers come this far
    data = table_of_rows(rows, [column.name for column in schema.columns])
    return schema(Table(data, "The request"))


def _require_cells(rows: list[list], names: Sequence[str], allowed: set[type]) -> None:
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if type(value) not in allowed or value != value:
                wanted = "a value; null is a missing cell" if str in allowed else "a number"
                column = repr(names[j]) if names else j
                raise RequestError(
                    400, f"Row {i}, column {column}: {_short(value)} is not {wanted}."
                )


def _by_name(instance: dict[str, Any], i: int, names: Sequence[str], unused: set[str]) -> list:
    if not names:
        raise RequestError(400, f"Row {i} is an object, but the model's columns have no names.")
    with suppress(KeyError):
        return [None if name in unused else instance[name] for name in names]
    keys = {name: lookup(name, list(instance)) for name in names if name not in unused}
    if absent := [name for name, key in keys.items() if key is None]:
        raise RequestError(400, f"Row {i} lacks the column {listing(absent)}.")
    return [instance.get(keys.get(name) or name) for name in names]


def _short(value: Any) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else json.dumps(value)[:60]
