"""The OpenAPI document. Bodies are read by hand, under the limits, so their schemas are here."""

from raykern import __version__
from raykern.columns.schema import Schema
from raykern.files.json_value import Json
from raykern.serving import arrow_body
from raykern.serving.exchange import FLAGS
from raykern.serving.metadata import example_row

_JSON_TYPES = {"number": "number", "ticks": "number", "boolean": "boolean"}
_OPTIONS: Json = {name: {"type": "boolean", "default": usual} for name, usual in FLAGS.items()}
_OPTIONS |= {"quantiles": {"type": ["array", "string"], "items": {"type": "number"}}}
_OPTIONS |= {"above": {"type": "number"}}
_TEXT, _WHOLE = {"type": "string"}, {"type": "integer"}


def document(operations: list[tuple[str, str, str]], name: str, schema: Schema | None) -> dict:
    """From each route's method, path and summary. With a schema, it names the model's columns."""
    paths, bodies = {}, _bodies(schema)
    for method, path, summary in operations:
        slots = {"name": name, "version": ""}
        operation: Json = {
            "summary": summary,
            "parameters": [
                {"name": slot, "in": "path", "required": True, "schema": _TEXT, "example": value}
                for slot, value in slots.items()
                if f"{{{slot}}}" in path
            ],
            "responses": {
                "200": {"description": "The answer."},
                "default": {"description": 'An object whose "error" names the cause.'},
            },
        }
        if body := next((content for end, content in bodies.items() if path.endswith(end)), None):
            operation["requestBody"] = {"required": True, "content": body}
        paths[path] = {method.lower(): operation}
    return {
        "openapi": "3.1.0",
        "info": {"title": "raykern", "version": __version__},
        "paths": paths,
        "components": {"securitySchemes": {"key": {"type": "http", "scheme": "bearer"}}},
        "security": [{}, {"key": []}],
    }


def _bodies(schema: Schema | None) -> dict[str, dict]:
    """By how the path ends."""
    row, example = _row(schema), example_row(schema) if schema else None
    rows, parameters = {"type": "array", "items": row}, {"type": "object", "properties": _OPTIONS}
    tensor = {"name": _TEXT, "shape": {"type": "array", "items": _WHOLE}, "datatype": _TEXT}
    tensors = {"type": "array", "items": {"type": "object", "properties": tensor | {"data": {}}}}
    binary = {"schema": {"type": "string", "format": "binary"}}
    predict = {"instances": rows, "inputs": {}, "parameters": parameters} | _OPTIONS
    sample = {"n": _WHOLE, "given": row, "random_state": _WHOLE}
    infer = {"inputs": tensors, "outputs": tensors, "parameters": parameters, "id": _TEXT}
    instances = {"instances": [example]} if example else None
    return {
        ":predict": _json(predict, instances) | {arrow_body.MEDIA_TYPE: binary},
        ":sample": _json(sample, {"n": 3} | ({"given": example} if example else {})),
        "/infer": _json(infer, None) | {"application/octet-stream": binary},
    }


def _json(properties: Json, example: Json | None) -> Json:
    content = {"schema": {"type": "object", "properties": properties}}
    return {"application/json": content | ({"example": example} if example else {})}


def _row(schema: Schema | None) -> Json:
    if schema is None:
        return {"oneOf": [{"type": "object"}, {"type": "array"}]}
    cells = {
        column.name: {
            "title": column.name,
            "description": column.kind,
            "type": [_JSON_TYPES.get(column.kind, "string"), "null"],
        }
        for column in schema.used
    }
    listed = {"type": "array", "prefixItems": list(cells.values())}
    named = {"type": "object", "properties": cells, "required": list(cells)}
    return {"oneOf": [named, listed]} if schema.named else listed
