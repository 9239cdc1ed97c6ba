"""A model in a pickle: what its folder would hold, as plain dicts and arrays."""

from typing import Any

from raykern.files.json_value import Json
from raykern.store.arrays import Arrays, ArraysInMemory, ArraySource
from raykern.store.folder import FORMAT_VERSION, SavedModel, require_known_version
from raykern.store.migrations import upgrade


class PickleWriter:
    """Takes the place of a `FolderWriter`."""

    def __init__(self) -> None:
        self._files: dict[str, Arrays] = {}

    def write(self, name: str, arrays: Arrays) -> None:
        self._files[name] = arrays

    def commit(self, description: Json) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "model": description, "files": self._files}


def open_pickled(saved: dict[str, Any]) -> SavedModel:
    require_known_version(version := saved["format_version"], "The pickled model")
    files: dict[str, ArraySource] = {name: ArraysInMemory(a) for name, a in saved["files"].items()}
    return SavedModel(*upgrade(version, saved["model"], files), "", version)
