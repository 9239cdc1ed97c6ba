"""The model folder: `manifest.json`, and the files of one `data-*` folder that it names.

A save writes a new data folder, replaces the manifest, and only then removes the old data folder.
The manifest is the one switch, so the same steps are atomic on a disk and in an object store.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from pyarrow.fs import FileType

from raykern.files import paths
from raykern.files.json_value import Json
from raykern.store.arrays import ArrayFile, Arrays, ArraySource, DamagedModelError, write_arrays
from raykern.store.clusters import cluster_files
from raykern.store.migrations import upgrade
from raykern.store.packs import read_together

FORMAT = "raykern-model"
FORMAT_VERSION = 14
MANIFEST = "manifest.json"
Result = TypeVar("Result")
_DATA_FOLDER = re.compile(r"data-[0-9a-f]{16}")
_FILE_NAME = re.compile(r"[\w-]+")


@dataclass(frozen=True)
class SavedModel:
    """What a manifest says. `version` is the name of the data folder, new with every save."""

    description: Json
    files: dict[str, ArraySource]
    version: str
    format_version: int

    def every_file(self) -> list[ArraySource]:
        """Those that the manifest names, and those in packs."""
        files = list(self.files.values())
        for fit in saved_fits(self.description):
            if f"{fit['files']}-index" in self.files:
                files += cluster_files(self.files, fit["files"], fit["n_clusters"])
        return files

    def require_kernel(self, is_given: bool) -> None:
        """A kernel that is the user's code must be handed back, and no other may be."""
        code = next((fit["kernel"].get("code") for fit in saved_fits(self.description)), None)
        if code and not is_given:
            raise ValueError(
                f"The model was fitted with the kernel {code}, and a folder holds no code. "
                "Open it in Python, with raykern.load(path, kernel=that kernel)."
            )
        if is_given and not code:
            raise ValueError("The model holds its own kernel. Load it without `kernel`.")


def saved_fits(description: Json) -> list[Json]:
    """The kernels among its models, each of which has files of its own."""

    def leaves(models: Iterable[Json]) -> list[Json]:
        return [leaf for m in models for leaf in (leaves(m["parts"]) if "parts" in m else [m])]

    return [leaf for leaf in leaves(description["models"].values()) if "kernel" in leaf]


def open_folder(path: str | os.PathLike) -> SavedModel:
    """Read and check the manifest. Each file is checked when it is read."""
    location = paths.absolute(path)
    kind = paths.kind(location)
    if kind == FileType.NotFound:
        raise FileNotFoundError(f"There is no model at {location}: the folder does not exist.")
    if kind == FileType.File:
        raise DamagedModelError(f"{location} is a file; a raykern model is a folder.")
    content, subject = _manifest_bytes(location), f"The model at {location}"
    if (manifest := _parsed(content)) is None:
        if any(map(_DATA_FOLDER.fullmatch, paths.names_in(location))):
            if content is not None:
                raise DamagedModelError(f"{subject} is damaged: its {MANIFEST} is unreadable.")
            raise DamagedModelError(
                f"{subject} is incomplete: it has no {MANIFEST}. Its first save may still be "
                "running."
            )
        raise DamagedModelError(f"{location} is not a raykern model: it has no valid {MANIFEST}.")
    require_known_version(manifest.get("format_version"), subject)
    try:
        names = all(map(_FILE_NAME.fullmatch, manifest["files"]))
        sound = names and _DATA_FOLDER.fullmatch(manifest["data"])
        sound = sound and manifest["checksum"] == _checksum(manifest)
    except (KeyError, TypeError):
        sound = False
    if not sound:
        raise DamagedModelError(
            f"{subject} is damaged: its {MANIFEST} does not match its checksum."
        )
    data = paths.join(location, manifest["data"])
    files: dict[str, ArraySource] = {
        name: ArrayFile(paths.join(data, f"{name}.arrow"), entry["sha256"], entry["size"])
        for name, entry in manifest["files"].items()
    }
    version = manifest["format_version"]
    return SavedModel(*upgrade(version, manifest["model"], files), manifest["data"], version)


def read_folder(path: str | os.PathLike, read: Callable[[SavedModel], Result]) -> Result:
    """What `read` makes of one whole version, although a save may remove the one it began with."""
    saved = open_folder(path)
    while True:
        try:
            return read(saved)
        except (DamagedModelError, OSError):
            begun, saved = saved, open_folder(path)
            if saved.version == begun.version:
                raise


def verified(saved: SavedModel) -> SavedModel:
    """The model, after every file has been checked."""
    for _ in read_together(saved.every_file()):
        pass
    return saved


def is_saved(location: str) -> bool:
    return _read_manifest(location) is not None


def require_writable(path: str | os.PathLike) -> None:
    """Before a fit, raise what its save would."""
    _require_free(location := paths.absolute(path))
    paths.try_writing(location, MANIFEST)


def _require_free(location: str) -> None:
    """Raise unless the place is free, an empty folder, or a model, whole or not."""
    if paths.kind(location) == FileType.File:
        raise FileExistsError(f"{location} is a file. Save the model to a folder of its own.")
    names = paths.names_in(location)
    manifest = _read_manifest(location) if MANIFEST in names else None
    if manifest is not None:
        require_known_version(manifest.get("format_version"), f"The model at {location}")
        return
    data = [name for name in names if _DATA_FOLDER.fullmatch(name)]
    if names and not (data and all(n in data or n.startswith(MANIFEST) for n in names)):
        raise FileExistsError(
            f"{location} holds files and is not a raykern model, so it was left as it is. "
            "Save to a new or empty folder."
        )


class FolderWriter:
    """A save in progress. Leaving the `with` block before `commit` removes what it wrote."""

    def __init__(self, path: str | os.PathLike):
        self._location = paths.absolute(path)
        _require_free(self._location)
        self._version = f"data-{os.urandom(8).hex()}"
        self.data = paths.join(self._location, self._version)
        self.files: dict[str, ArrayFile] = {}

    def __enter__(self) -> "FolderWriter":
        self._was_there = paths.kind(self._location) != FileType.NotFound
        paths.make_folder(self.data)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # the save's own outcome matters more than tidiness
            if self._current_version() != self._version:
                paths.remove_folder(self.data)
                if not self._was_there and not paths.names_in(self._location):
                    paths.remove_folder(self._location)

    def write(self, name: str, arrays: Arrays) -> None:
        self.files[name] = write_arrays(paths.join(self.data, f"{name}.arrow"), arrays)

    def commit(self, description: Json) -> None:
        entries = {
            name: {"sha256": file.sha256, "size": file.size}
            for name, file in sorted(self.files.items())
        }
        manifest = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "model": description,
            "data": self._version,
            "files": entries,
        }
        text = json.dumps({**manifest, "checksum": _checksum(manifest)}, indent=1)
        replaced = self._current_version()
        paths.write_bytes(paths.join(self._location, MANIFEST), f"{text}\n".encode())
        if _DATA_FOLDER.fullmatch(replaced):
            with suppress(OSError):
                paths.remove_folder(paths.join(self._location, replaced))

    def _current_version(self) -> str:
        return str((_read_manifest(self._location) or {}).get("data"))


def _read_manifest(location: str) -> Json | None:
    return _parsed(_manifest_bytes(location))


def _manifest_bytes(location: str) -> bytes | None:
    with suppress(FileNotFoundError):
        return paths.read_bytes(paths.join(location, MANIFEST))
    return None


def _parsed(content: bytes | None) -> Json | None:
    try:
        manifest = json.loads(content or "")
    except (ValueError, RecursionError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("format") == FORMAT else None


def require_known_version(version: object, subject: str) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DamagedModelError(
            f"{subject} has format version {version}, which is newer than this raykern reads "
            f"({FORMAT_VERSION}). Upgrade raykern."
        )


def _checksum(manifest: Json) -> str:
    body = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
