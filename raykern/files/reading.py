"""The one reader of users' files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa
from pyarrow import parquet
from pyarrow.fs import FileType

from raykern.files import arrow_headers, limits, paths, repeated_text
from raykern.files.compression import ZIP, decompressed
from raykern.files.delimited import read_delimited
from raykern.files.grid import with_na_values
from raykern.files.json_files import read_json
from raykern.files.numpy_files import read_numpy, require_small_npy
from raykern.files.parquet_pieces import list_pieces, without_index
from raykern.files.table import ReadOptions, Table
from raykern.files.totals import without_totals
from raykern.files.workbooks import read_workbook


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
        table = read_numpy(_decompressed(path), path, features, targets, targets_required)
        features = ()
    else:
        if suffix == ".npy":
            require_small_npy(paths.absolute(path), path)
        table = _read_content(_decompressed(path), path, suffix, options)
    if not len(table):
        raise ValueError(f"{path} has no rows.")
    if features:
        present = [name for name in targets if targets_required or table.lookup(name)]
        table = table.select([*features, *present])
    # Text was cleared before its numerals were rewritten. Now -999,0 is known to be -999 too.
    data = with_na_values(table.data, options.na_values)
    return replace(table, data=data, date_order=options.date_order, decimal=options.decimal)


def _read_content(content: bytes, path: str, suffix: str, options: ReadOptions) -> Table:
    if content.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_numpy(content, path, (), (), False)
    if content.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return _read_typed(_parquet, "Parquet", content, path)
    marks = arrow_headers.FILE_MARK, arrow_headers.STREAM_MARK
    if content.startswith(marks) or suffix in (".arrow", ".feather"):
        return _read_typed(_arrow, "Arrow", content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if content.startswith(ZIP):
        return without_totals(read_workbook(content, path, options), options)
    if suffix in (".jsonl", ".ndjson", ".json") or re.match(rb'\s*(\[\s*)?\{\s*"', content):
        return read_json(content, path, options)
    return without_totals(read_delimited(content, path, options), options)


def is_folder(path: str) -> bool:
    return paths.kind(paths.absolute(path)) == FileType.Directory


def _decompressed(path: str) -> bytes:
    try:
        content = paths.read_bytes(paths.absolute(path))
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {path}.") from None
    return decompressed(content, path)


def _parquet(content: bytes, source: str) -> pa.Table:
    facts = (file := parquet.ParquetFile(pa.BufferReader(content))).metadata
    groups = list(map(facts.row_group, range(facts.num_row_groups)))
    n_rows = max(facts.num_rows, sum(group.num_rows for group in groups))
    limits.require_shape(source, n_rows, facts.num_columns)
    limits.require_parts_expand(source, (group.total_byte_size for group in groups), len(content))
    limits.require_ratio(source, repeated_text.bytes_in_parquet(content, facts), len(content))
    return file.read()


def _arrow(content: bytes, source: str) -> pa.Table:
    if content.startswith(arrow_headers.STREAM_MARK):
        reader = pa.ipc.open_stream(pa.BufferReader(content))
        batches = arrow_headers.stream_headers(pa.py_buffer(content))
    else:
        reader = pa.ipc.open_file(pa.BufferReader(content))
        batches = arrow_headers.file_headers(content)
    limits.require_parts_expand(source, (batch.expanded or 0 for batch in batches), len(content))
    return reader.read_all()


def _read_typed(
    read: Callable[[bytes, str], pa.Table], kind: str, content: bytes, source: str
) -> Table:
    try:
        (data := read(content, source)).validate(full=True)
        data = without_index(data)
    except (*arrow_headers.DAMAGE, KeyError, UnicodeError) as error:
        raise ValueError(f"{source} cannot be read as {kind}: {error}") from None
    limits.require_shape(source, *data.shape)
    limits.require_ratio(source, repeated_text.bytes_in_table(data), len(content))
    return Table(data, source)
