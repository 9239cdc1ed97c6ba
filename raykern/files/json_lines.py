"""JSON Lines: one object for each row. A key that a row lacks is a missing cell."""

import json

from raykern.files.encodings import to_utf8
from raykern.files.frames import table_of_rows
from raykern.files.table import ReadOptions, Table, plain_name


def read_json_lines(content: bytes, source: str, options: ReadOptions) -> Table:
    """Also reads a JSON list of objects."""
    content, notes = to_utf8(content, source, options.encoding)
    if content.lstrip().startswith(b"["):
        unit, found = "item", list(enumerate(_parse(content, source), 1))
    else:
        lines = [(i, line) for i, line in enumerate(content.splitlines(), 1) if line.strip()]
        unit, found = "line", [(i, _parse(line, f"{source}, line {i}")) for i, line in lines]
    for i, record in found:
        if not isinstance(record, dict):
            raise ValueError(f"{source}, {unit} {i}: a row must be a JSON object.")
    keys = list(dict.fromkeys(key for _, record in found for key in record))
    _require_one_spelling(keys, [record for _, record in found], source)
    data = table_of_rows([[record.get(key) for key in keys] for _, record in found], keys)
    places = [i for i, _ in found]
    return Table(data, source, lambda row: f"{unit} {places[row]}", notes=tuple(notes))


def _parse(text: bytes, place: str) -> list:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{place} is not valid JSON: {str(error)[:200]}") from None


def _require_one_spelling(keys: list[str], records: list[dict], source: str) -> None:
    """Otherwise one column would become two, each with gaps."""
    seen: dict[str, str] = {}
    for key in keys:
        first = seen.setdefault(plain_name(key), key)
        if first != key and not any(first in record and key in record for record in records):
            raise ValueError(f"{source} spells one key as {first!r} and as {key!r}. Choose one.")
