"""The one writer of result tables."""

import csv
import io
import json
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import chain
from pathlib import PurePath
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyarrow.fs import FileType

from raykern.files import paths
from raykern.files.credentials import hiding_secrets
from raykern.files.numerals import PLAIN
from raykern.files.result_folders import FINISHED, names_folder, require_unused
from raykern.files.workbooks import write_workbook


def printable(text: str) -> str:
    """Text that cannot steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.match(PLAIN, cell):
        return f"'{cell}"
    return cell


def _write_text(table: pa.Table, stream: IO[str], delimiter: str = ",") -> None:
    def shown(cell: object) -> object:
        return printable(_inert(cell)) if isinstance(cell, str) else cell

    clean = shown if stream is sys.stdout else _inert
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(clean, table.column_names))
    for batch in table.to_batches(1 << 14):
        writer.writerows(zip(*(map(clean, column.to_pylist()) for column in batch.columns)))


def _write_delimited(table: pa.Table, file: IO[bytes], delimiter: str = ",") -> None:
    stream = io.TextIOWrapper(file, encoding="utf-8", newline="")
    _write_text(table, stream, delimiter)
    stream.detach()


def _arrays(table: pa.Table) -> dict[str, Any]:
    arrays = {name: table[name].to_numpy() for name in table.column_names}
    return {name: a.astype(str) if a.dtype == object else a for name, a in arrays.items()}


def _write_npy(table: pa.Table, file: IO[bytes]) -> None:
    columns = list(_arrays(table).values())
    np.save(file, columns[0] if len(columns) == 1 else np.column_stack(columns))


def _write_arrow(table: pa.Table, file: IO[bytes]) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table.unify_dictionaries())


def _write_json_lines(table: pa.Table, file: IO[bytes]) -> None:
    for batch in table.to_batches(1 << 14):
        lines = (json.dumps(row, default=str, ensure_ascii=False) for row in batch.to_pylist())
        file.write("".join(f"{line}\n" for line in lines).encode())


_WRITERS: dict[str, Callable[[pa.Table, IO[bytes]], None]] = {
    ".csv": _write_delimited,
    ".tsv": partial(_write_delimited, delimiter="\t"),
    ".parquet": parquet.write_table,
    ".arrow": _write_arrow,
    ".jsonl": _write_json_lines,
    ".xlsx": write_workbook,
    ".npy": _write_npy,
    ".npz": lambda table, file: np.savez(file, **_arrays(table)),
}


def check_output(
    path: str | None, inputs: list[str], suffixes: Collection[str] = _WRITERS, folder: bool = False
) -> None:
    """Refuse, before any work is done, a file that could not or should not be written.

    With `folder`, the path may also name a folder for Parquet files.
    """
    if path is None:
        return
    location, path = paths.absolute(path), hiding_secrets(path)
    is_data = any(_is_read_as_part_of(location, paths.absolute(p)) for p in inputs)
    if folder and names_folder(path):
        require_unused(location)
        if is_data:
            raise ValueError(f"Cannot write {path}: it is inside the input, and would spoil it.")
        return paths.try_writing(location, FINISHED)
    if paths.suffix(location) not in suffixes:
        raise ValueError(f"Cannot write {path}: its name must end in {', '.join(suffixes)}.")
    if "://" not in location and not os.path.isdir(os.path.dirname(location)):
        paths.try_writing(location)  # a file may be in the way
        raise ValueError(f"Cannot write {path}: there is no folder {os.path.dirname(location)}.")
    if paths.kind(location) == FileType.Directory:
        raise ValueError(f"Cannot write {path}: it is a folder.")
    if is_data and paths.kind(location) == FileType.File:
        raise ValueError(f"Cannot write {path}: it is also an input, and would be lost.")
    paths.try_writing(location)


def _real_path(location: str) -> PurePath:
    if "://" in location:
        location = location.partition("?")[0].removeprefix("file://")
    return PurePath(os.path.realpath(location))


def _is_read_as_part_of(location: str, source: str) -> bool:
    """Whether it is that file, or in that folder and not hidden."""
    inner, outer = _real_path(location), _real_path(source)
    below = inner.parts[len(outer.parts) :]
    return inner.is_relative_to(outer) and not any(name.startswith((".", "_")) for name in below)


def write_table(table: pa.Table, path: str | None) -> None:
    """Write the format that the name ends in, or CSV on standard output."""
    if path is None:
        _write_text(table, sys.stdout)
        return
    with paths.replacing(paths.absolute(path)) as file:
        _WRITERS[paths.suffix(path)](table, file)


def write_parquet(tables: Iterator[pa.Table], path: str | os.PathLike) -> None:
    """One Parquet file from tables that are never held together."""
    first = next(tables)
    with (
        paths.replacing(paths.absolute(path)) as file,
        parquet.ParquetWriter(file, first.schema) as writer,
    ):
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))
