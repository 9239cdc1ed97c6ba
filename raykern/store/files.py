"""Whole files at a path or a URI, through `pyarrow.fs`."""

import os
from contextlib import suppress

from pyarrow import fs


def absolute(location: str | os.PathLike) -> str:
    """A URI as it is, or a path that means the same from any working folder."""
    text = os.fspath(location)
    if not text:
        raise ValueError("The path is empty.")
    return text if "://" in text else os.path.abspath(os.path.expanduser(text))


def resolve(location: str) -> tuple[fs.FileSystem, str]:
    if "://" in location:
        return fs.FileSystem.from_uri(location)
    return fs.LocalFileSystem(), location


def join(location: str, name: str) -> str:
    """The child `name` of a folder. A URI keeps its options at the end."""
    base, mark, options = location.partition("?") if "://" in location else (location, "", "")
    return f"{base.rstrip('/')}/{name}{mark}{options}"


def kind(location: str) -> fs.FileType:
    system, path = resolve(location)
    return system.get_file_info(path).type


def names_in(location: str) -> list[str]:
    system, path = resolve(location)
    listing = system.get_file_info(fs.FileSelector(path, allow_not_found=True))
    return sorted(entry.base_name for entry in listing)


def make_folder(location: str) -> None:
    system, path = resolve(location)
    system.create_dir(path)


def remove_folder(location: str) -> None:
    system, path = resolve(location)
    with suppress(FileNotFoundError):
        system.delete_dir(path)


def read_bytes(location: str) -> bytes:
    system, path = resolve(location)
    with system.open_input_stream(path, compression=None) as stream:
        return stream.read()


def write_bytes(location: str, content: bytes) -> None:
    """Write a file that appears whole or not at all. An object store's put does so by itself."""
    system, path = resolve(location)
    if not isinstance(system, fs.LocalFileSystem):
        with system.open_output_stream(path, compression=None) as stream:
            stream.write(content)
        return
    draft = f"{path}.{os.urandom(4).hex()}.tmp"
    try:
        with open(draft, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(draft)
