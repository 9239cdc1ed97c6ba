"""JSON Lines, and the forms in which one JSON document holds a table."""

import json
from contextlib import suppress
from typing import Any

from raykern.files import limits
from raykern.files.encodings import to_utf8
from raykern.files.frames import as_text, table_of_rows
from raykern.files.table import ReadOptions, Table, plain_name


def read_json(content: bytes, source: str, options: ReadOptions) -> Table:
    """A key that a row lacks is a missing value."""
    content, notes = to_utf8(content, source, options.encoding)
    lines = [(i, line) for i, line in enumerate(content.splitlines(), 1) if line.strip()]
    if len(lines) > 1 and _is_an_object(lines[0][1]):
        unit, numbered = "line", [(i, _parse(line, f"{source}, line {i}")) for i, line in lines]
    else:
        unit, numbered = "item", list(enumerate(_records(_parse(content, source)), 1))
    for i, record in numbered:
        if not isinstance(record, dict):
            raise ValueError(f"{source}, {unit} {i}: a row must be a JSON object.")
    keys = list(dict.fromkeys(key for _, record in numbered for key in record))
    limits.require_shape(source, len(numbered), len(keys), limits.MOST_PYTHON_CELLS)
    _require_one_spelling(keys, [record for _, record in numbered], source)
    rows = [[record.get(key) for key in keys] for _, record in numbered]
    if any(type(cell) is str and len(cell) > limits.LONGEST_CELL for row in rows for cell in row):
        raise limits.cell_too_long(source)
    data, places = table_of_rows(rows, list(map(as_text, keys))), [i for i, _ in numbered]
    return Table(data, source, lambda row: f"{unit} {places[row]}", notes=tuple(notes))


def _is_an_object(line: bytes) -> bool:
    with suppress(ValueError, RecursionError):
        return isinstance(json.loads(line), dict)
    return line.strip().endswith(b"}")


def _records(document: object) -> list:
    """From a list of objects, an object of lists, or any `orient` of pandas' that has names."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    parts, data = list(document.values()), document.get("data")
    if isinstance(data, list) and isinstance(names := document.get("columns"), list):
        fits = (isinstance(row, list) and len(row) == len(names) for row in data)
        return [dict(zip(map(str, names), row)) for row in data] if all(fits) else [None]
    if isinstance(data, list) and data and all(isinstance(row, dict) for row in data):
        return data
    if all(isinstance(part, list) for part in parts) and len(set(map(len, parts))) == 1:
        return [dict(zip(document, row)) for row in zip(*parts)]
    if not parts or not all(isinstance(part, dict) for part in parts):
        return [document]
    if all(map(str.isdecimal, document)) and not all(map(str.isdecimal, parts[0])):
        return parts  # by row label
    rows: dict[str, dict] = {}
    for name, column in document.items():
        for label, cell in column.items():
            rows.setdefault(label, {})[name] = cell
    return list(rows.values())


def _parse(text: bytes, place: str) -> Any:
    if limits.is_nested_beyond(text, limits.DEEPEST):
        raise limits.LimitError(f"{place} is nested beyond the limit of {limits.DEEPEST} levels.")
    try:
        return json.loads(text)
    except ValueError as error:
        raise ValueError(f"{place} is not valid JSON: {str(error)[:200]}") from None


def _require_one_spelling(keys: list[str], records: list[dict], source: str) -> None:
    """Otherwise one column would become two, each with missing values."""
    seen: dict[str, str] = {}
    for key in keys:
        first = seen.setdefault(plain_name(key), key)
        if first != key and not any(first in record and key in record for record in records):
            raise ValueError(f"{source} spells one key as {first!r} and as {key!r}. Choose one.")
