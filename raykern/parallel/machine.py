"""The cores and memory that this process may use."""

import math
import os
from functools import cache
from pathlib import Path

import psutil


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
