"""Named arrays in one Arrow file, with a checksum."""

import hashlib
import json
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from raykern.files import paths

Arrays = dict[str, np.ndarray]


class DamagedModelError(ValueError):
    """A model folder cannot be read as it stands."""


class ArraySource(Protocol):
    @property
    def size(self) -> int:
        """Bytes on disk."""

    def read(self) -> Arrays: ...


@dataclass(frozen=True, slots=True)
class ArrayFile:
    location: str
    sha256: str
    size: int
    offset: int | None = None  # in a pack, which holds other such files too

    def read(self) -> Arrays:
        """The arrays, read-only."""
        return decode_arrays(self.checked(self.content()))

    def content(self, size: int | None = None) -> bytes:
        """Its bytes, or in a pack `size` bytes from its start."""
        try:
            if self.offset is None:
                return paths.read_bytes(self.location)
            return paths.read_range(self.location, self.offset, size or self.size)
        except FileNotFoundError:
            raise DamagedModelError(
                f"The model is incomplete: {self.location} is missing. If another was saved over "
                "it since it was loaded, load it again."
            ) from None

    def checked(self, content: bytes) -> bytes:
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise DamagedModelError(
                f"The model is damaged: {self.location} does not match its checksum."
            )
        return content


@dataclass(frozen=True)
class ArraysInMemory:
    """Stands for a file that a pickle carries, or that an upgrade made."""

    arrays: Arrays
    size: int = 0

    def read(self) -> Arrays:
        return self.arrays


def write_arrays(location: str, arrays: Arrays) -> ArrayFile:
    content = encode_arrays(arrays)
    paths.write_checksummed(location, content)
    return ArrayFile(location, hashlib.sha256(content).hexdigest(), len(content))


def encode_arrays(arrays: Arrays) -> pa.Buffer:
    """A table of one row. Each array is a list column, with its shape in the field's metadata."""
    columns = [
        pa.LargeListArray.from_arrays([0, array.size], array.ravel()) for array in arrays.values()
    ]
    schema = pa.schema(
        pa.field(name, column.type, metadata={"shape": json.dumps(array.shape)})
        for (name, array), column in zip(arrays.items(), columns)
    )
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(sink, schema) as writer:
        writer.write_batch(pa.record_batch(columns, schema=schema))
    return sink.getvalue()


def decode_arrays(content: bytes) -> Arrays:
    batch = pa.ipc.open_file(pa.py_buffer(content)).get_batch(0)
    return {
        field.name: column.values.to_numpy(zero_copy_only=False).reshape(
            json.loads(field.metadata[b"shape"])
        )
        for field, column in zip(batch.schema, batch.columns)
    }
