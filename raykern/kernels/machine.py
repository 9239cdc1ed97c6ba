"""The cores and memory that this process may use, and the BLAS threads that it runs."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

import psutil
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def _container_limit(name: str) -> list[int]:
    try:
        return [int(word) for word in Path("/sys/fs/cgroup", name).read_text().split()]
    except (OSError, ValueError):  # no such file, or "max"
        return []


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    quota = _container_limit("cpu.max")
    return min(cores, math.ceil(quota[0] / quota[1])) if quota else cores


@cache
def total_memory() -> int:
    return min([psutil.virtual_memory().total, *_container_limit("memory.max")])


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before it is allocated, an array that would crowd out everything else."""
    if n_bytes > 0.6 * total_memory():
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{total_memory() / 1e9:.1f} GB in all. {remedy}"
        )


@cache
def _blas_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # SciPy has its own BLAS, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


_lock = threading.Lock()
_limit = ExitStack()
_holders = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on the calling thread alone, until the last of any concurrent callers is done.

    One cluster a core is faster than every core on one cluster, and rounds the same way on any
    number of cores.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_blas_libraries().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def map_on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map` on threads, for a function that releases the interpreter lock."""
    items = list(items)
    with one_blas_thread():
        if len(items) < 2:
            return [function(item) for item in items]
        with ThreadPoolExecutor(min(core_count(), len(items))) as threads:
            return list(threads.map(function, items))
