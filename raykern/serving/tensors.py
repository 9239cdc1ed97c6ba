"""The tensors of the Open Inference Protocol, as JSON or as bytes."""

import math
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.files.json_value import Json
from raykern.serving.exchange import parameters_of
from raykern.serving.json_body import plain_list

DTYPES = {
    "BOOL": "?",
    **{f"UINT{8 * size}": f"<u{size}" for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": f"<i{size}" for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    "BF16": "<u2",  # the upper half of a float32
    "BYTES": "O",
}
_NUMBERS = {int, float, bool, type(None)}


@dataclass(frozen=True)
class Tensor:
    """One of a request's inputs, before its data are read."""

    name: str
    shape: tuple[int, ...]
    datatype: str
    data: Any  # a list, or a view of the body

    @staticmethod
    def of(entry: object, binary: memoryview) -> tuple["Tensor", memoryview]:
        """Also what it leaves of the bytes that follow the JSON."""
        if not isinstance(entry, dict) or not isinstance(entry.get("name"), str):
            raise ValueError('Each input must be an object with "name", "shape" and "datatype".')
        name, shape, datatype = entry["name"], entry.get("shape"), entry.get("datatype")
        subject = f"Input {name[:60]!r}"
        if not isinstance(shape, list) or not 0 < len(shape) <= 8 or not all(map(_is_count, shape)):
            raise ValueError(f"{subject} needs a shape of one to eight positive whole numbers.")
        if not isinstance(datatype, str) or datatype not in DTYPES:
            raise ValueError(f"{subject} needs one of the datatypes {', '.join(DTYPES)}.")
        size = parameters_of(entry).get("binary_data_size")
        if size is None and isinstance(entry.get("data"), list):
            return Tensor(name, tuple(shape), datatype, entry["data"]), binary
        if not (isinstance(size, int) and 0 < size <= len(binary)):
            raise ValueError(
                f'{subject} needs a list as "data", or a "binary_data_size" within the '
                f"{len(binary):,} bytes that are left after Inference-Header-Content-Length."
            )
        return Tensor(name, tuple(shape), datatype, binary[:size]), binary[size:]

    def array(self) -> np.ndarray:
        """Of numbers, with NaN for null; or of Python's values, where no such array holds them."""
        values = self._listed() if isinstance(self.data, list) else self._unpacked()
        if len(values) != math.prod(self.shape):
            shape = list(self.shape)
            raise self._fault(f"has {len(values):,} values, which is not the shape {shape}")
        return values.reshape(self.shape)

    def _listed(self) -> np.ndarray:
        values = self.data
        for _ in self.shape[1:]:
            if all(isinstance(part, list) for part in values):
                values = [value for part in values for value in part]
        is_text = self.datatype == "BYTES"
        if not (kinds := set(map(type, values))) <= _NUMBERS | ({str} if is_text else set()):
            raise self._fault(f"holds something that is not a value of the type {self.datatype}")
        if "INT" in self.datatype and float not in kinds:  # a float would round a long code
            with suppress(TypeError, OverflowError):
                return np.array(values, np.int64)
            return np.array(values, object)
        return np.array(values, object if is_text else float)

    def _unpacked(self) -> np.ndarray:
        if self.datatype == "BYTES":
            return np.array(self._texts(), object)
        if len(self.data) % (dtype := np.dtype(DTYPES[self.datatype])).itemsize:
            raise self._fault(f"has {len(self.data):,} bytes, which are no whole {self.datatype}s")
        values = np.frombuffer(self.data, "u1" if dtype.kind == "b" else dtype)
        values = np.require(values, requirements="A")
        if self.datatype == "BF16":
            return (values.astype(np.uint32) << 16).view(np.float32)
        if dtype.kind == "b":
            return values != 0
        return values.astype(np.float32) if self.datatype == "FP16" else values

    def _texts(self) -> list[str]:
        """Each has its length in four bytes before it."""
        texts, at, count = list[str](), 0, math.prod(self.shape)
        while at < len(self.data) and len(texts) <= count:
            stop = at + 4 + int.from_bytes(self.data[at : at + 4], "little")
            if stop > len(self.data):
                raise self._fault(f"ends in the middle of its value {len(texts)}")
            try:
                texts.append(str(self.data[at + 4 : (at := stop)], "utf-8"))
            except UnicodeDecodeError:
                raise self._fault(f"has a value, number {len(texts)}, that is not UTF-8") from None
        return texts

    def _fault(self, problem: str) -> ValueError:
        return ValueError(f"Input {self.name[:60]!r} {problem}.")


def _is_count(value: object) -> bool:
    return type(value) is int and value > 0


def datatype_of(values: np.ndarray) -> str:
    return {"b": "BOOL", "i": "INT64", "u": "UINT64", "f": "FP64"}.get(values.dtype.kind, "BYTES")


def written(name: str, values: np.ndarray, as_bytes: bool) -> tuple[Json, bytes]:
    """An output's entry, and the bytes that follow the JSON for it."""
    datatype, flat = datatype_of(values), values.ravel()
    entry = {"name": name, "shape": values.shape, "datatype": datatype}
    if datatype == "BYTES":
        texts = list(map(str, plain_list(flat)))
        if not as_bytes:
            return entry | {"data": texts}, b""
        content = b"".join(struct.pack("<I", len(text)) + text for text in map(str.encode, texts))
    elif as_bytes:
        content = flat.astype(DTYPES[datatype]).tobytes()
    else:
        return entry | {"data": flat.tolist()}, b""
    return entry | {"parameters": {"binary_data_size": len(content)}}, content
