"""A folder of Parquet results, whose parts several processes write."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa
from pyarrow import parquet
from pyarrow.fs import FileType

from raykern.files import paths

FINISHED = "_SUCCESS"  # the mark that Spark and Hadoop look for in a folder
_PART = r"part-\d{7}\.parquet"
_DRAFT = rf"{_PART}\.\w+\.tmp"


def names_folder(path: str | os.PathLike) -> bool:
    return os.fspath(path).partition("?")[0].endswith(("/", os.sep))


def require_unused(location: str, claim: str = "") -> None:
    if paths.kind(location) == FileType.File or set(paths.names_in(location)) - {claim}:
        raise ValueError(f"Cannot write {location}: it is not a new or empty folder.")


@contextmanager
def parquet_folder(path: str | os.PathLike) -> Iterator[str]:
    """Claim a new or empty folder, and give the claim for `write_part`.

    The claim is a file. It keeps a second job out, and shows a worker that it sees the same folder.
    """
    location, claim = paths.absolute(path), f"_WRITING-{os.urandom(8).hex()}"
    is_new, written = paths.kind(location) == FileType.NotFound, claim
    paths.make_folder(location)
    try:
        paths.write_bytes(paths.join(location, claim), b"")
        require_unused(location, claim)
        written = f"{claim}|{_DRAFT}|{_PART}"
        yield paths.join(location, claim)
        _remove(location, f"{claim}|{_DRAFT}")  # a killed worker leaves its draft
        paths.write_bytes(paths.join(location, FINISHED), b"")
    except BaseException:
        with suppress(OSError):
            _remove(location, written)
            if is_new and not paths.names_in(location):
                paths.remove_folder(location)
        raise


def _remove(location: str, pattern: str) -> None:
    for name in paths.names_in(location):
        if re.fullmatch(pattern, name):
            paths.remove_file(paths.join(location, name))


def write_part(table: pa.Table, claim: str, number: int) -> None:
    """Names sort in the order of the rows."""
    paths.require_visible(claim)
    with paths.replacing(paths.join(paths.parent(claim), f"part-{number:07}.parquet")) as file:
        parquet.write_table(table, file)
