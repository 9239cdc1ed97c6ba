"""Arrow IPC request and response bodies."""

import json
import struct
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.estimators.handles.handle import Handle
from raykern.estimators.handles.inputs import Inputs
from raykern.files.table import Table
from raykern.serving.errors import RequestError, require_few_rows
from raykern.serving.rows import SOURCE, Rows, from_matrix, from_table, require_width

MEDIA_TYPE = "application/vnd.apache.arrow.stream"


def arrow_rows(body: bytes, model: Handle, most: int) -> Rows:
    """From columns by name or by position, or a column of lists."""
    stream = pa.py_buffer(body)[8:] if body.startswith(b"ARROW1") else pa.py_buffer(body)
    try:
        _require_small(stream, most)
        data = pa.ipc.open_stream(stream).read_all()
        data.validate(full=True)
    except (pa.ArrowException, OSError, struct.error, IndexError):
        raise RequestError(400, "The body is not a valid Arrow IPC stream.") from None
    if not len(data):
        raise RequestError(400, "The request has no rows.")
    if data.num_columns == 1 and pa.types.is_nested(data.schema.types[0]):
        return from_matrix(model, _from_lists(data.column(0), model.inputs))
    if model.inputs.names is None:  # so the request's may be anything
        data = data.rename_columns([str(j) for j in range(data.num_columns)])
    return from_table(model, Table(data, SOURCE))


def _from_lists(column: pa.ChunkedArray, inputs: Inputs) -> np.ndarray:
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    require_width(inputs, width := lengths[0], "Row 0")
    if (wrong := np.flatnonzero(lengths != width)).size:
        raise ValueError(f"Row {wrong[0]} has {lengths[wrong[0]]} values, and row 0 has {width}.")
    values = pc.list_flatten(column)
    if values.type not in (pa.float32(), pa.float64()):
        values = values.cast(pa.float64())
    return values.to_numpy().reshape(-1, width)


def _require_small(stream: pa.Buffer, most: int) -> None:
    """Read the batches' headers alone: a small compressed body could unpack to any size."""
    rows = 0
    for message in pa.ipc.MessageReader.open_stream(stream):
        if message.type not in ("record batch", "dictionary"):
            continue
        data = message.metadata.to_pybytes()
        batch = _follow(data, _field(data, _follow(data, 0), 2))
        if message.type == "dictionary":  # which wraps a batch of the levels
            batch = _follow(data, _field(data, batch, 1))
        if _field(data, batch, 3):
            raise RequestError(400, "Compressed Arrow bodies are not accepted.")
        length = struct.unpack_from("<Q", data, at)[0] if (at := _field(data, batch, 0)) else 0
        if message.type == "record batch":
            require_few_rows(rows := rows + length, most)
        elif length > 8 * len(stream):
            raise RequestError(
                400, "An Arrow dictionary claims more levels than the body can hold."
            )


def _follow(data: bytes, at: int) -> int:
    return at + struct.unpack_from("<I", data, at)[0]


def _field(data: bytes, table: int, number: int) -> int:
    """Where a field of a FlatBuffers table is, or 0 if it is absent."""
    layout = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", data, layout)[0]:
        return 0
    offset = struct.unpack_from("<H", data, layout + 4 + 2 * number)[0]
    return offset and table + offset


def arrow_bytes(columns: dict[str, np.ndarray], warnings: Sequence[str] = ()) -> bytes:
    notes = {"warnings": json.dumps(warnings)} if warnings else None
    table, sink = pa.table(columns, metadata=notes), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
