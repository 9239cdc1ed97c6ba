"""Whole files at a path or a URI, through `pyarrow.fs`."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO
from urllib.parse import quote, unquote, urlsplit

from pyarrow import fs

from raykern.files.credentials import SecretUri, hiding_secrets, with_secrets
from raykern.files.retries import patient

LARGEST_COPY = 5 * 10**9  # S3 moves an object by copying it, and copies none that is larger
S3_RETRIES = 8  # of one request, over six seconds, before its whole action is repeated
PROBE_BYTES = 1 << 13
MUST_BE_SHARED = (
    "On a cluster, the data, the checkpoint, a large model and a folder of results must be on "
    "storage that every node shares, such as an s3:// URI."
)


class WriteError(OSError):
    """The machine would not take an output. That is a failed run, and not bad input."""


@contextmanager
def _writing(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, WriteError | FileNotFoundError):
            raise
        raise WriteError(f"Cannot write {location}: {error.strerror or error}") from None


def absolute(location: str | os.PathLike) -> str:
    """A URI that shows no secret, or a path that means the same from any working folder."""
    text = os.fspath(location)
    if not text:
        raise ValueError("The path is empty.")
    return hiding_secrets(text) if "://" in text else os.path.abspath(os.path.expanduser(text))


def resolve(location: str) -> tuple[fs.FileSystem, str]:
    if "://" not in location:
        return fs.LocalFileSystem(), location
    try:
        return _resolve_uri(with_secrets(location))
    except (ValueError, OSError) as error:
        if not isinstance(location, SecretUri):
            raise
        # Arrow quotes the URI that it cannot use.
        reason = re.sub(r"[\w+.-]+://.*", "", str(error), flags=re.DOTALL).rstrip(" :'")
        kind = OSError if isinstance(error, OSError) else ValueError
    raise kind(f"Cannot open {location}: {reason}")


def _resolve_uri(location: str) -> tuple[fs.FileSystem, str]:
    uri = urlsplit(location)
    if uri.scheme not in ("s3", "gs", "gcs"):
        return fs.FileSystem.from_uri(location)
    system, bucket = _bucket(uri._replace(path="").geturl())
    return system, bucket + unquote(uri.path).rstrip("/")


@lru_cache(maxsize=16)
def _bucket(uri: str) -> tuple[fs.FileSystem, str]:
    """One client for a bucket: making it may look up credentials and a region."""
    system, bucket = fs.FileSystem.from_uri(uri)
    if system.type_name == "s3":  # a URI cannot name a strategy, and Arrow's own never backs off
        rebuild, (options,) = system.__reduce__()
        system = rebuild(options | {"retry_strategy": fs.AwsDefaultS3RetryStrategy(S3_RETRIES)})
    return system, bucket


def join(location: str, name: str) -> str:
    """The child `name` of a folder. A URI keeps its options at the end."""
    if "://" not in location:
        return os.path.join(location, name)
    base, mark, options = with_secrets(location).partition("?")
    return hiding_secrets(f"{base.rstrip('/')}/{quote(name)}{mark}{options}")


def parent(location: str) -> str:
    if "://" not in location:
        return os.path.dirname(location)
    base, mark, options = with_secrets(location).partition("?")
    return hiding_secrets(f"{base.rstrip('/').rpartition('/')[0]}{mark}{options}")


def suffix(location: str) -> str:
    return os.path.splitext(urlsplit(location).path if "://" in location else location)[1].lower()


@patient
def kind(location: str) -> fs.FileType:
    system, path = resolve(location)
    return system.get_file_info(path).type


@patient
def stamp(location: str) -> tuple[int | None, int | None]:
    """A file's size and time of modification, which are None if there is no such file."""
    system, path = resolve(location)
    info = system.get_file_info(path)
    return info.size, info.mtime_ns


@patient
def names_in(location: str) -> list[str]:
    system, path = resolve(location)
    listing = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
    return sorted(entry.base_name for entry in listing)


def is_object_store(location: str) -> bool:
    return resolve(location)[0].type_name in ("s3", "gcs", "abfs")


@patient
def make_folder(location: str) -> None:
    """An object store needs none, and Arrow would ask about the bucket, which a policy may deny."""
    if not is_object_store(location):
        system, path = resolve(location)
        with _writing(location):
            system.create_dir(path)


def try_writing(location: str, name: str = "") -> None:
    """Raise now what writing the file, or the folder's file `name`, would raise after the work."""
    system, path = resolve(target := join(location, name) if name else location)
    with _writing(location):
        if isinstance(system, fs.LocalFileSystem):
            folder = next(filter(os.path.lexists, Path(path).parents))
            with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
                for _ in range(2):  # on a disk that fills up, the first write is only cut short
                    file.write(bytes(PROBE_BYTES))
        elif is_object_store(location):
            probe = join(parent(target), _draft_of(path.rpartition("/")[2]))
            write_bytes(probe, b"")
            remove_file(probe)


@patient
def remove_file(location: str) -> None:
    system, path = resolve(location)
    with suppress(FileNotFoundError):
        system.delete_file(path)


@patient
def files_below(location: str) -> dict[str, bool]:
    """Whether each entry is a file, by its path from the folder."""
    system, root = resolve(location)
    listing = system.get_file_info(fs.FileSelector(root, recursive=True))
    return {entry.path[len(root) :].lstrip("/"): entry.is_file for entry in listing}


@patient
def remove_folder(location: str) -> None:
    system, path = resolve(location)
    with suppress(FileNotFoundError):
        system.delete_dir(path)


@patient
def read_bytes(location: str) -> bytes:
    system, path = resolve(location)
    if isinstance(system, fs.LocalFileSystem):
        with open(path, "rb") as file:  # unlike Arrow, this also reads a pipe
            return file.read()
    with system.open_input_stream(path, compression=None) as stream:
        return stream.read()


@patient
def read_range(location: str, start: int, size: int) -> bytes:
    """Fewer bytes if the file ends before."""
    system, path = resolve(location)
    with system.open_input_file(path) as file:
        return file.read_at(size, start) if start < file.size() else b""


def write_bytes(location: str, content: bytes) -> None:
    with replacing(location) as file:
        file.write(content)


@patient
def write_checksummed(location: str, content: bytes) -> None:
    """For a new file whose readers check its sum. A cut-off upload then needs no draft."""
    system, path = resolve(location)
    if isinstance(system, fs.LocalFileSystem):
        return write_bytes(location, content)
    with system.open_output_stream(path, compression=None) as stream:
        stream.write(content)


@contextmanager
def replacing(location: str) -> Iterator[IO[bytes]]:
    """A file that takes the place of `location` only once it is finished."""
    system, path = resolve(location)
    draft = _draft_of(path)
    try:
        if isinstance(system, fs.LocalFileSystem):
            with _writing(location), open(draft, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        else:
            with tempfile.NamedTemporaryFile() as spool:
                yield spool
                _upload(location, spool, draft)
    except BaseException:
        with suppress(OSError):
            system.delete_file(draft)
        raise


def _draft_of(path: str) -> str:
    return f"{path}.{os.urandom(4).hex()}.tmp"


@patient
def _upload(location: str, spool: IO[bytes], draft: str) -> None:
    """Arrow commits an object when its stream closes, even if an exception is what closes it."""
    system, path = resolve(location)
    if spool.seek(0, os.SEEK_END) > LARGEST_COPY:
        # One call into Arrow, which Ctrl-C cannot cut short.
        fs.copy_files(spool.name, path, destination_filesystem=system)
        return
    spool.seek(0)
    with system.open_output_stream(draft, compression=None) as stream:
        shutil.copyfileobj(spool, stream, 8 << 20)
    if is_object_store(location):  # which is all that a move does there, and Azure's may refuse one
        system.copy_file(draft, path)
        system.delete_file(draft)
    else:
        system.move(draft, path)


def require_visible(location: str) -> None:
    """For a worker, about something that the driver has made. An object store is shared anyway."""
    if not is_object_store(location) and kind(location) == fs.FileType.NotFound:
        raise FileNotFoundError(f"A worker cannot see {location}. {MUST_BE_SHARED}")
