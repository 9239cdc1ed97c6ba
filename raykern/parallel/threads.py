"""Threads of this process, and the BLAS threads that they run."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ContextDecorator, ExitStack
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from raykern.parallel.machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # SciPy has its own BLAS, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


class SharedSetting(ContextDecorator):
    """A setting of the whole process, which holds until the last concurrent caller is done."""

    def __init__(self, setting: Callable[[], AbstractContextManager]):
        self._setting, self._undo = setting, ExitStack()
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._setting())
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


_blas_limit = SharedSetting(lambda: _blas_libraries().limit(limits=1))


def one_blas_thread() -> SharedSetting:
    """Run BLAS on the calling thread alone, until the last of any concurrent callers is done.

    One cluster a core is faster than every core on one cluster, and rounds the same way on any
    number of cores.
    """
    return _blas_limit


def map_on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads, for a function that releases the interpreter lock."""
    items = list(items)
    with one_blas_thread():
        if len(items) < 2:
            return [function(item) for item in items]
        with ThreadPoolExecutor(min(core_count(), len(items))) as threads:
            return list(threads.map(function, items))
