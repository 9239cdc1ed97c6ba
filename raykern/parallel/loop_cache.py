"""Numba's cache of compiled loops, keyed by the source of the whole package.

Numba's own key is the path and the text of a loop's file. But a loop holds the code of all that it
calls, and pip leaves the cache behind, so an upgrade would run the last release's code.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache

from raykern.parallel.source import PACKAGE, source_digest

OWN_FOLDER = PACKAGE / "__pycache__" / "raykern"  # which no other installation shares


def _prefix() -> str:
    """Begin the names of the files that this source and this Numba can use."""
    return f"{source_digest()}-{numba.__version__}-"


class _OneFolder:
    """For Numba's locators, which would give each folder of each installation a cache."""

    def get_cache_path(self) -> str:
        usual = Path(super().get_cache_path())  # type: ignore[misc]
        return str(OWN_FOLDER if usual.name == "__pycache__" else usual.with_name("raykern"))

    def get_source_stamp(self) -> object:
        """Older Numbas take the file's time, in which installations differ. A zip keeps its own."""
        return source_digest() if PACKAGE.is_dir() else super().get_source_stamp()  # type: ignore[misc]


class _Naming(CompileResultCacheImpl):
    _locator_classes = [
        type(locator.__name__, (_OneFolder, locator), {})
        for locator in CompileResultCacheImpl._locator_classes
    ]

    def __init__(self, function: Callable):
        self._package = function.__module__.rpartition(".")[0]
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        name = f"{_prefix()}{self._package}.{fullname}"
        return super().get_filename_base(name, abiflags)


class LoopCache(FunctionCache):
    """Raises RuntimeError if Numba finds no folder that it may write."""

    _impl_class = _Naming

    def save_overload(self, signature: object, compiled: object) -> None:
        _remove_stale_loops()
        super().save_overload(signature, compiled)


@cache
def _remove_stale_loops() -> None:
    for path in OWN_FOLDER.glob("*.nb[ic]"):
        if not path.name.startswith(source_digest()):
            with suppress(OSError):  # another process may be doing the same
                path.unlink()


def has_loops(folder: str) -> bool:
    return any(Path(folder).glob(f"{_prefix()}*.nbi"))
