"""What the headers of an Arrow IPC file or stream declare, read before any of its data.

pyarrow hands a header over as bytes, in the FlatBuffers layout of Arrow's Message.fbs. A file's
footer is laid out in File.fbs.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa

FILE_MARK, STREAM_MARK = b"ARROW1", b"\xff\xff\xff\xff"
DAMAGE = (pa.ArrowException, OSError, EOFError, struct.error, IndexError)
# The numbers of fields: of a message, of a dictionary, and of a batch.
_HEADER, _LEVELS, (_LENGTH, _BUFFERS, _COMPRESSION) = 2, 1, (0, 2, 3)
_DICTIONARIES, _BATCHES = 2, 3  # of a footer


@dataclass(frozen=True)
class BatchHeader:
    is_dictionary: bool  # its rows are then a column's levels
    n_rows: int
    expanded: int | None  # its bytes, if it is compressed


def as_stream(content: bytes) -> pa.Buffer:
    """A file holds a stream, after its mark."""
    return pa.py_buffer(content)[8 * content.startswith(FILE_MARK) :]


def stream_headers(stream: pa.Buffer) -> Iterator[BatchHeader]:
    return _batch_headers(pa.ipc.MessageReader.open_stream(stream))


def file_headers(content: bytes) -> Iterator[BatchHeader]:
    """Of the batches that its footer lists. Some writers' files hold no well-formed stream."""
    return _batch_headers(_listed_messages(content))


def _listed_messages(content: bytes) -> Iterator[pa.ipc.Message]:
    """A file ends with its footer, the footer's length in four bytes, and the mark."""
    end = len(content) - len(FILE_MARK) - 4
    footer = content[end - struct.unpack_from("<I", content, end)[0] : end]
    for number in _DICTIONARIES, _BATCHES:
        if not (at := _field(footer, _follow(footer, 0), number)):
            continue
        blocks = _follow(footer, at)
        for i in range(struct.unpack_from("<I", footer, blocks)[0]):
            (start,) = struct.unpack_from("<Q", footer, blocks + 4 + 24 * i)
            yield pa.ipc.read_message(pa.py_buffer(memoryview(content)[start:]))


def _batch_headers(messages: Iterable[pa.ipc.Message]) -> Iterator[BatchHeader]:
    for message in messages:
        if message.type not in ("record batch", "dictionary"):
            continue
        data = message.metadata.to_pybytes()
        batch = _follow(data, _field(data, _follow(data, 0), _HEADER))
        if is_dictionary := message.type == "dictionary":
            batch = _follow(data, _field(data, batch, _LEVELS))
        at = _field(data, batch, _LENGTH)
        n_rows = struct.unpack_from("<Q", data, at)[0] if at else 0
        is_packed = _field(data, batch, _COMPRESSION)
        expanded = _expanded(data, batch, message.body or b"") if is_packed else None
        yield BatchHeader(is_dictionary, n_rows, expanded)


def _expanded(data: bytes, batch: int, body: pa.Buffer) -> int:
    """Each buffer starts with its size once expanded, or with −1 if it was left as it is."""
    buffers, total = _follow(data, _field(data, batch, _BUFFERS)), 0
    for i in range(struct.unpack_from("<I", data, buffers)[0]):
        start, size = struct.unpack_from("<QQ", data, buffers + 4 + 16 * i)
        total += size and max(struct.unpack_from("<q", body, min(start, len(body)))[0], size)
    return total


def _follow(data: bytes, at: int) -> int:
    return at + struct.unpack_from("<I", data, at)[0]


def _field(data: bytes, table: int, number: int) -> int:
    """Where a field of a FlatBuffers table is, or 0 if it is absent."""
    layout = table - struct.unpack_from("<i", data, table)[0]
    if 4 + 2 * number >= struct.unpack_from("<H", data, layout)[0]:
        return 0
    offset = struct.unpack_from("<H", data, layout + 4 + 2 * number)[0]
    return offset and table + offset
