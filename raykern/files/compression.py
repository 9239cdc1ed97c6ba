"""Compressed files and archives, opened within the limits."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from raykern.files.limits import FREE_BYTES, LimitError, require_expansion

ZIP = b"PK\x03\x04"
STEP = 1 << 24
DAMAGE = (
    *(OSError, EOFError, ValueError, RuntimeError, OverflowError),  # zipfile raises all of these
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile),
)
_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.input_stream(file, "zstd"),
}


def decompressed(content: bytes, source: str) -> bytes:
    """An archive of several files, as a workbook is, is checked and stays as it is."""
    try:
        for mark, opener in _OPENERS.items():
            if content.startswith(mark):
                content = _expanded(content, opener, source)
                break
        for _ in range(2):  # an archive may hold a workbook
            if content.startswith(ZIP):
                content = _unzipped(content, source)
    except LimitError:
        raise
    except DAMAGE as error:
        raise ValueError(f"{source} cannot be decompressed: {error}") from None
    return content


def _expanded(content: bytes, opener: Callable[[IO[bytes]], Any], source: str) -> bytes:
    """A large result is first only measured, and read again if it passes."""
    parts, size = [], 0
    with opener(packed := io.BytesIO(content)) as stream:
        while part := stream.read(STEP):
            require_expansion(source, size := size + len(part), packed.tell())
            if size <= FREE_BYTES // 4:
                parts.append(part)
    if size <= FREE_BYTES // 4:
        return b"".join(parts)
    with opener(io.BytesIO(content)) as stream:
        return stream.read()


def _unzipped(content: bytes, source: str) -> bytes:
    """`zipfile` reads no more of a member than the size that is declared."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [info for info in archive.infolist() if not info.filename.startswith("__MACOSX")]
        require_expansion(source, sum(info.file_size for info in members), len(content))
        if len(members) != 1 or members[0].filename.endswith(".npy"):
            return content
        with archive.open(members[0]) as member:
            return member.read(members[0].file_size)
