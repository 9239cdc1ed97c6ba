"""The one reader of users' files."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyarrow import parquet
from pyarrow.fs import FileType

from raykern.files import paths
from raykern.files.delimited import read_delimited
from raykern.files.json_lines import read_json_lines
from raykern.files.numpy_files import read_numpy
from raykern.files.parquet_pieces import list_pieces, without_index
from raykern.files.table import ReadOptions, Table
from raykern.files.workbooks import read_workbook

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"PK\x03\x04": lambda content: _unzipped(content),
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": lambda content: pa.input_stream(pa.py_buffer(content), "zstd").read(),
}
_DAMAGE = OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile


def read_table(
    path: str,
    options: ReadOptions | None = None,
    features: Sequence[str] = (),
    targets: Sequence[str] = (),
    targets_required: bool = True,
) -> Table:
    """Read a file by what it holds. `features`, if given, and `targets` are the columns kept."""
    options, suffix = options or ReadOptions(), paths.suffix(path)
    if is_folder(path):
        pieces = [piece.read().data for piece in list_pieces(paths.absolute(path))]
        table = Table(pa.concat_tables(pieces, promote_options="permissive"), path)
    elif suffix == ".npz":
        return read_numpy(_decompressed(path), path, features, targets, targets_required)
    else:
        table = _read_content(_decompressed(path), path, suffix, options)
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    if features:
        present = [name for name in targets if targets_required or table.lookup(name)]
        table = table.select([*features, *present])
    return replace(table, date_order=options.date_order)


def _read_content(content: bytes, path: str, suffix: str, options: ReadOptions) -> Table:
    if content.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_numpy(content, path, (), (), False)
    if content.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return _read_typed(lambda file: parquet.ParquetFile(file).read(), "Parquet", content, path)
    if content.startswith(b"\xff\xff\xff\xff"):
        return _read_typed(lambda file: pa.ipc.open_stream(file).read_all(), "Arrow", content, path)
    if content.startswith(b"ARROW1") or suffix in (".arrow", ".feather"):
        return _read_typed(lambda file: pa.ipc.open_file(file).read_all(), "Arrow", content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, path, options)
    if suffix in (".jsonl", ".ndjson", ".json") or re.match(rb'\s*\{\s*"', content):
        return read_json_lines(content, path, options)
    return read_delimited(content, path, options)


def is_folder(path: str) -> bool:
    return paths.kind(paths.absolute(path)) == FileType.Directory


def _decompressed(path: str) -> bytes:
    try:
        content = paths.read_bytes(paths.absolute(path))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}.") from None
    for mark, decompress in _DECOMPRESSORS.items():
        if content.startswith(mark):
            try:
                return decompress(content)
            except _DAMAGE as error:
                raise ValueError(f"{path} cannot be decompressed: {error}") from None
    return content


def _unzipped(content: bytes) -> bytes:
    """The one file in an archive. One of several files, as a workbook is, stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        alone = len(names) == 1 and not names[0].endswith(".npy")
        return archive.read(names[0]) if alone else content


def _read_typed(read: Callable[[Any], pa.Table], kind: str, content: bytes, source: str) -> Table:
    try:
        data = without_index(read(pa.BufferReader(content)))
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"{source} cannot be read as {kind}: {error}") from None
    return Table(data, source)
