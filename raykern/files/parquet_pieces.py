"""A Parquet file or folder as pieces that can be read apart, by any machine that sees it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import fs, parquet

from raykern.files import paths
from raykern.files.retries import patient
from raykern.files.table import Table
from raykern.files.table_formats import require_plain_folder

PIECE_CELLS = 1 << 22  # 32 MB of float64: a task of a second or so


@dataclass(frozen=True)
class ParquetPiece:
    """Consecutive row groups, as (file, group), that hold rows `start` to `stop` of the whole."""

    source: str
    groups: tuple[tuple[str, int], ...]
    start: int
    stop: int
    types: tuple[pa.Field, ...] = ()  # for the columns on which the files disagree
    date_order: str | None = None  # as in `Table`
    only: tuple[str, ...] | None = None  # the columns to read, if not all

    def header(self) -> Table:
        """The columns, without any row."""
        location = self.groups[0][0]
        data = self._completed(_footer(location)[1].empty_table(), location)
        return Table(without_index(data), self.source)

    def read(self) -> Table:
        parts = [self._completed(_row_group(at, i, self.only), at) for at, i in self.groups]
        try:
            data = pa.concat_tables(parts, promote_options="permissive")
        except pa.ArrowException as error:
            raise ValueError(f"The files of {self.source} disagree on a column: {error}") from None
        table = Table(without_index(data), self.source, lambda row: f"row {self.start + row}")
        return replace(table, date_order=self.date_order)

    def _completed(self, data: pa.Table, location: str) -> pa.Table:
        for field in (field for field in self.types if field.name in data.column_names):
            at = data.schema.get_field_index(field.name)
            try:
                data = data.set_column(at, field.name, data[at].cast(field.type))
            except pa.ArrowException as error:
                raise ValueError(
                    f"{location}, column {field.name!r}, does not fit the type that the other "
                    f"files need: {error}"
                ) from None
        return _with_partitions(data, location, self.source)


def without_index(data: pa.Table) -> pa.Table:
    """pandas saves the row labels of a filtered frame as if they were data."""
    return data.select([n for n in data.column_names if not n.startswith("__index_level_")])


def list_pieces(location: str, date_order: str | None = None) -> list[ParquetPiece]:
    """Files come in the order of their names. Those starting with . or _ are not data."""
    pieces: list[ParquetPiece] = []
    groups: list[tuple[str, int]] = []
    start = stop = 0
    names: set[str] = set()
    types: dict[str, set[pa.DataType]] = defaultdict(set)
    for path in _data_files(location):
        facts, schema = _footer(path)
        schema = without_index(schema.empty_table()).schema
        for field in schema if facts.num_rows else ():
            types[field.name].add(field.type)
        if facts.num_rows and (in_file := set(schema.names)) != (names := names or in_file):
            raise ValueError(f"{path} and the files before it differ in {sorted(in_file ^ names)}.")
        for group in range(facts.num_row_groups):
            if rows := facts.row_group(group).num_rows:
                groups.append((path, group))
                stop += rows
            if (stop - start) * max(facts.num_columns, 16) >= PIECE_CELLS:
                pieces.append(ParquetPiece(location, tuple(groups), start, stop))
                groups, start = [], stop
    if groups:
        pieces.append(ParquetPiece(location, tuple(groups), start, stop))
    if not pieces:
        raise ValueError(f"{location} has no rows in Parquet files.")
    common = {name: _common_type(kinds) for name, kinds in types.items()}
    changed = tuple(
        pa.field(n, kind) for n, kind in common.items() if kind is not None and {kind} != types[n]
    )
    return [replace(piece, types=changed, date_order=date_order) for piece in pieces]


def _common_type(types: set[pa.DataType]) -> pa.DataType | None:
    """Writers differ in what means the same: a dictionary or its values, and the name of a zone.
    Arrow cannot take rows from a view. None if the files really disagree."""

    def plain(kind: pa.DataType) -> pa.DataType:
        if len(types) > 1 and pa.types.is_dictionary(kind):
            kind = kind.value_type
        if len(zones) > 1 and getattr(kind, "tz", None):
            return pa.timestamp(kind.unit, "UTC")
        return pa.large_string() if pa.types.is_string_view(kind) else kind

    zones = {kind.tz for kind in types if getattr(kind, "tz", None)}
    schemas = [pa.schema([("column", plain(kind))]) for kind in types]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except pa.ArrowException:
        return None


def _data_files(location: str) -> Iterator[str]:
    kind = paths.kind(location)
    if kind == fs.FileType.NotFound:
        raise FileNotFoundError(f"There is no file or folder {location}.")
    if kind == fs.FileType.File:
        yield location
        return
    is_file = paths.files_below(location)
    require_plain_folder(location, list(is_file))
    for name in sorted(filter(is_file.get, is_file)):
        is_hidden = any(part.startswith((".", "_")) for part in name.split("/"))
        if not is_hidden and not name.endswith("_$folder$"):  # Hadoop's mark for a folder on S3
            yield paths.join(location, name)


@patient
def _footer(location: str) -> tuple[parquet.FileMetaData, pa.Schema]:
    with _opened(location) as file:
        return file.metadata, file.schema_arrow


@patient
def _row_group(location: str, group: int, only: tuple[str, ...] | None) -> pa.Table:
    with _opened(location) as file:
        names = only and [name for name in file.schema_arrow.names if name in only]
        return file.read_row_group(group, names)


def _opened(location: str) -> parquet.ParquetFile:
    system, path = paths.resolve(location)
    try:
        return parquet.ParquetFile(path, filesystem=system)
    except FileNotFoundError:
        raise FileNotFoundError(f"{location} is missing. {paths.MUST_BE_SHARED}") from None
    except pa.ArrowInvalid as error:
        raise ValueError(f"{location} cannot be read as Parquet: {error}") from None


def _with_partitions(data: pa.Table, location: str, root: str) -> pa.Table:
    """Folders named key=value are columns, as Hive, Spark and pandas write them."""
    below = paths.resolve(location)[1].removeprefix(paths.resolve(root)[1])
    for folder in below.split("/")[:-1]:
        key, mark, value = folder.partition("=")
        if mark and (key := unquote(key)) not in data.column_names:
            cell = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            data = data.append_column(key, pa.repeat(pa.scalar(cell, pa.string()), len(data)))
    return data
