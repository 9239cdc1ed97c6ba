"""JSON request bodies to rows of numbers."""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from raykern.serving.refusal import Refusal, require_few_rows

DEEPEST = 16
_TOO_DEEP = re.compile(rb'(?:\[\s*|\{\s*"[^"]{0,200}"\s*:\s*){%d}' % (DEEPEST + 1))
_NESTING = f"The body is nested more than {DEEPEST} levels deep."


def require_shallow(chunk: bytes) -> None:
    """Catch plain deep nesting as the body arrives. The parser catches the rest."""
    if chunk.count(b"[") + chunk.count(b"{") > DEEPEST and _TOO_DEEP.search(chunk):
        raise Refusal(400, _NESTING)


def parse_object(body: bytes, keys: Sequence[str]) -> dict[str, Any]:
    try:
        parsed = json.loads(body)
    except RecursionError:
        raise Refusal(400, _NESTING) from None
    except ValueError as error:
        raise Refusal(400, f"The body is not valid JSON: {str(error)[:200]}") from None
    if not isinstance(parsed, dict):
        raise Refusal(400, f'The body must be a JSON object, such as {{"{keys[0]}": ...}}.')
    if unknown := parsed.keys() - keys:
        raise Refusal(400, f"Unknown key {_short(unknown.pop())}. There are: {', '.join(keys)}.")
    return parsed


def instance_rows(instances: Any, names: Sequence[str] | None, width: int, most: int) -> np.ndarray:
    """(n, width) from lists of numbers, or from objects by column name."""
    if not isinstance(instances, list) or not instances:
        raise Refusal(400, '"instances" must be a list of at least one row.')
    require_few_rows(len(instances), most)
    rows = np.empty((len(instances), width))
    for i, instance in enumerate(instances):
        values = _by_name(instance, i, names) if isinstance(instance, dict) else instance
        if not isinstance(values, list):
            raise Refusal(400, f"Row {i} must be a list of {width} numbers, or an object.")
        if len(values) != width:
            raise Refusal(400, f"Row {i} has {len(values)} values; the model takes {width}.")
        if not set(map(type, values)) <= {int, float, bool}:
            j = next(j for j, value in enumerate(values) if not isinstance(value, int | float))
            column = repr(names[j]) if names else j
            raise Refusal(400, f"Row {i}, column {column}: {_short(values[j])} is not a number.")
        try:
            rows[i] = values
        except OverflowError:
            raise Refusal(400, f"Row {i} holds a number that is too large.") from None
    return rows


def _by_name(instance: dict[str, Any], i: int, names: Sequence[str] | None) -> list[Any]:
    if not names:
        raise Refusal(400, f"Row {i} is an object, but the model's columns have no names.")
    try:
        return [instance[name] for name in names]
    except KeyError as error:
        raise Refusal(400, f"Row {i} lacks the column {error.args[0]!r}.") from None


def _short(value: Any) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else json.dumps(value)[:60]
