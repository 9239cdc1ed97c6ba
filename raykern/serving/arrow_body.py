"""Arrow IPC request and response bodies."""

import json
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raykern.data.inputs import Inputs
from raykern.files.arrow_headers import DAMAGE, as_stream, stream_headers
from raykern.files.table import Table
from raykern.models.predictor import Predictor
from raykern.serving.errors import RequestError, require_few_rows
from raykern.serving.rows import SOURCE, RequestRows, from_matrix, from_table, require_width

MEDIA_TYPE = "application/vnd.apache.arrow.stream"


def arrow_rows(body: bytes, model: Predictor, most: int) -> RequestRows:
    """From columns by name or by position, or a column of lists."""
    stream = as_stream(body)
    try:
        _require_small(stream, most)
        data = pa.ipc.open_stream(stream).read_all()
        data.validate(full=True)
    except DAMAGE:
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
    for batch in stream_headers(stream):
        if batch.expanded is not None:
            raise RequestError(400, "Compressed Arrow bodies are not accepted.")
        if not batch.is_dictionary:
            require_few_rows(rows := rows + batch.n_rows, most)
        elif batch.n_rows > 8 * len(stream):
            message = "An Arrow dictionary claims more levels than the body can hold."
            raise RequestError(400, message)


def arrow_bytes(columns: dict[str, np.ndarray], warnings: Sequence[str] = ()) -> bytes:
    notes = {"warnings": json.dumps(warnings)} if warnings else None
    table, sink = pa.table(columns, metadata=notes), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
