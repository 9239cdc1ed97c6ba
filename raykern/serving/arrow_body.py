"""Arrow IPC request and response bodies."""

import struct
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.serving.refusal import Refusal, require_few_rows
from raykern.tables import cells
from raykern.tables.table import Table

MEDIA_TYPE = "application/vnd.apache.arrow.stream"


def arrow_rows(body: bytes, names: Sequence[str] | None, width: int, most: int) -> np.ndarray:
    """(n, width) from columns by name or by position, or from one column of lists."""
    stream = pa.py_buffer(body)[8:] if body.startswith(b"ARROW1") else pa.py_buffer(body)
    try:
        _require_small(stream, most)
        data = pa.ipc.open_stream(stream).read_all()
        data.validate(full=True)
    except (pa.ArrowException, OSError, struct.error, IndexError):
        raise Refusal(400, "The body is not a valid Arrow IPC stream.") from None
    if not len(data):
        raise Refusal(400, "The request has no rows.")
    try:
        if data.num_columns == 1 and pa.types.is_nested(data.schema.types[0]):
            return _from_lists(data.column(0), width)
        if not names:
            if data.num_columns != width:
                raise ValueError(
                    f"The request has {data.num_columns} columns; the model takes {width}."
                )
            data = data.rename_columns(names := [str(j) for j in range(width)])
        return cells.matrix(Table(data, "The request"), names)
    except (ValueError, pa.ArrowException) as error:
        raise Refusal(400, str(error)[:300]) from None


def _from_lists(column: pa.ChunkedArray, width: int) -> np.ndarray:
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    if (wrong := np.flatnonzero(lengths != width)).size:
        raise ValueError(f"Row {wrong[0]} has {lengths[wrong[0]]} values; the model takes {width}.")
    values = pc.list_flatten(column)
    if not pa.types.is_floating(values.type):
        values = values.cast(pa.float64())
    return values.to_numpy().reshape(-1, width)


def _require_small(stream: pa.Buffer, most: int) -> None:
    """Read the batches' headers alone: a small compressed body could unpack to any size."""
    rows = 0
    for message in pa.ipc.MessageReader.open_stream(stream):
        if message.type == "dictionary":
            raise Refusal(400, "Dictionary-encoded Arrow columns are not accepted.")
        if message.type == "record batch":
            data = message.metadata.to_pybytes()
            header = _field(data, _follow(data, 0), 2)
            if _field(data, _follow(data, header), 3):
                raise Refusal(400, "Compressed Arrow bodies are not accepted.")
            if length := _field(data, _follow(data, header), 0):
                rows += struct.unpack_from("<Q", data, length)[0]
            require_few_rows(rows, most)


def _follow(data: bytes, at: int) -> int:
    return at + struct.unpack_from("<I", data, at)[0]


def _field(data: bytes, table: int, number: int) -> int:
    """Where a field of a FlatBuffers table is, or 0 if it is absent."""
    layout = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", data, layout)[0]:
        return 0
    offset = struct.unpack_from("<H", data, layout + 4 + 2 * number)[0]
    return offset and table + offset


def arrow_bytes(columns: dict[str, np.ndarray]) -> bytes:
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
