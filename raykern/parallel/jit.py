"""Numba, with a cache where one can be written, and a word when it compiles."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from numba import njit
from numba.core import event
from numba.core.registry import cpu_target
from numpy.typing import DTypeLike

from raykern.parallel.loop_cache import LoopCache, has_loops

_cache_folders: set[str] = set()


def jit(**options: object) -> Callable[[Callable], Any]:
    """`njit` for a loop that releases the interpreter lock, so that threads can share the work."""

    options = {"nogil": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable) -> Any:
        compiled = njit(function, **options)
        with suppress(RuntimeError):  # Numba found no folder that it may write
            compiled._cache = LoopCache(function)  # where `cache=True` would put Numba's own
            _cache_folders.add(compiled._cache.cache_path)
        return compiled

    return decorate


def inner_jit(**options: object) -> Callable[[Callable], Any]:
    """For a function that only compiled loops call. They hold its code, in their own cache."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


@cache
def has_avx512() -> bool:
    """Whether the processor that Numba compiles for has it."""
    return "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def read_only(array: np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
    """A row-major input for a compiled loop, which would be compiled again for each layout, and
    for arrays that can be written and those that cannot, as Ray's and Arrow's."""
    view = np.ascontiguousarray(array, dtype).view()
    view.setflags(write=False)
    return view


@cache
def _announce() -> None:
    outlook = (
        "later runs reuse them."
        if _cache_folders
        else "so will every run, until NUMBA_CACHE_DIR names a folder that can be written."
    )
    message = f"raykern is compiling its loops. That takes up to a minute; {outlook}"
    logging.getLogger("raykern").warning(message)


def announce_unless_cached() -> None:
    """Before other processes compile, where nobody would hear them."""
    if not any(map(has_loops, _cache_folders)):
        _announce()


class _Listener(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("raykern."):
            _announce()

    def on_end(self, ended: event.Event) -> None:
        """Numba requires it."""


event.register("numba:compile", _Listener())
