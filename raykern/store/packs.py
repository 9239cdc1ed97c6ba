"""Packs: many small Arrow files end to end in one, each with a checksum of its own.

An object store charges by the request, and a model may have a million clusters.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from raykern.store.arrays import ArrayFile, Arrays, ArraySource, decode_arrays, encode_arrays

PACK_BYTES = 32 << 20  # large enough that a request's latency is small beside its transfer


@dataclass(frozen=True)
class Index:
    """Of the files in a pack, in order."""

    sizes: np.ndarray  # (n,)
    sha256: np.ndarray  # (n, 32) bytes

    def files(self, location: str) -> list[ArrayFile]:
        offsets = np.cumsum(self.sizes) - self.sizes
        return [
            ArrayFile(location, digest.tobytes().hex(), size, offset)
            for digest, size, offset in zip(self.sha256, self.sizes.tolist(), offsets.tolist())
        ]


def packed(contents: Sequence[bytes]) -> tuple[bytes, Index]:
    digests = b"".join(hashlib.sha256(content).digest() for content in contents)
    sizes = np.array(list(map(len, contents)), np.int64)
    return b"".join(contents), Index(sizes, np.frombuffer(digests, np.uint8).reshape(-1, 32))


def read_together(sources: Sequence[ArraySource]) -> Iterator[Arrays]:
    """The arrays of each, with one request for those that follow one another in a pack."""
    for run in runs_of(sources):
        yield from map(decode_arrays, _contents(run)) if len(run) > 1 else [run[0].read()]


def contents_of(sources: Sequence[ArraySource]) -> Iterator[bytes]:
    """As `read_together`, but as Arrow files, to be packed anew."""
    for run in runs_of(sources):
        yield from _contents(run) if len(run) > 1 else [encode_arrays(run[0].read())]


def _contents(run: Sequence[ArraySource]) -> Iterator[bytes]:
    files = [file for file in run if isinstance(file, ArrayFile)]
    content, start = files[0].content(sum(file.size for file in files)), 0
    for file in files:  # a slice is a copy, so a kept cluster does not hold on to the others
        yield file.checked(content[start : (start := start + file.size)])


def runs_of(sources: Sequence[ArraySource]) -> Iterator[Sequence[ArraySource]]:
    start = 0
    for i in range(1, len(sources) + 1):
        if i == len(sources) or not _follows(sources[i], sources[i - 1]):
            yield sources[start:i]
            start = i


def _follows(later: ArraySource, earlier: ArraySource) -> bool:
    if not (isinstance(later, ArrayFile) and isinstance(earlier, ArrayFile)):
        return False
    is_next = earlier.offset is not None and later.offset == earlier.offset + earlier.size
    return is_next and later.location == earlier.location
