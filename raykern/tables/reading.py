"""The one reader of users' files."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa
from pyarrow import parquet
from pyarrow.fs import FileType

from raykern.tables import files
from raykern.tables.delimited import read_delimited
from raykern.tables.numpy_files import read_numpy
from raykern.tables.parquet_pieces import list_pieces, without_index
from raykern.tables.table import ReadOptions, Table

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": lambda content: pa.input_stream(pa.py_buffer(content), "zstd").read(),
}


def read_table(
    path: str,
    options: ReadOptions | None = None,
    features: Sequence[str] = (),
    targets: Sequence[str] = (),
    targets_required: bool = True,
) -> Table:
    """Read a file by what it holds. `features`, if given, and `targets` are the columns kept."""
    content, suffix = b"" if is_folder(path) else _decompressed(path), files.suffix(path)
    if suffix == ".npz":
        return read_numpy(content, path, features, targets, targets_required)
    if is_folder(path):
        pieces = [piece.read().data for piece in list_pieces(files.absolute(path))]
        table = Table(pa.concat_tables(pieces, promote_options="permissive"), path)
    elif content.startswith(b"\x93NUMPY") or suffix == ".npy":
        table = read_numpy(content, path, (), (), False)
    elif content.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        table = Table(_read_parquet(content, path), path)
    else:
        table = read_delimited(content, path, options or ReadOptions())
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    if features:
        present = [name for name in targets if targets_required or table.lookup(name)]
        kept = dict.fromkeys(map(table.find, [*features, *present]))
        table = replace(table, data=table.data.select(list(kept)))
    return table


def is_folder(path: str) -> bool:
    return files.kind(files.absolute(path)) == FileType.Directory


def _decompressed(path: str) -> bytes:
    try:
        content = files.read_bytes(files.absolute(path))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}.") from None
    for mark, decompress in _DECOMPRESSORS.items():
        if content.startswith(mark):
            try:
                return decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} cannot be decompressed: {error}") from None
    return content


def _read_parquet(content: bytes, source: str) -> pa.Table:
    try:
        data = parquet.ParquetFile(pa.BufferReader(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} cannot be read as Parquet: {error}") from None
    return without_index(data)
