"""The cores and memory that this process may use."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import psutil

_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
LARGEST_SHARE = 0.6  # of the memory, for one step; the rest is for its inputs and other programs


def in_ray_worker() -> bool:
    """Whether this is a task or an actor, such as a Tune trial or a function of `map_batches`."""
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        return False
    from raykern.parallel.ray.private import is_worker

    return is_worker()


def core_count() -> int:
    """In a Ray task or actor that was given CPUs, those."""
    if in_ray_worker():
        given = sys.modules["ray"].get_runtime_context().get_assigned_resources().get("CPU")
        if given:
            return min(math.ceil(given), _machines_cores()) if given > 1 else 1
    return _machines_cores()


@cache
def cores_per_gpu() -> int:
    """In a Ray worker, its share of the cores of its node."""
    ray = sys.modules["ray"]
    here = ray.get_runtime_context().get_node_id()
    (offer,) = (node["Resources"] for node in ray.nodes() if node["NodeID"] == here)
    return max(core_count() // max(int(offer.get("GPU", 0)), 1), 1)


@cache
def _machines_cores() -> int:
    from joblib import cpu_count  # slow to import, and workers seldom ask

    return cpu_count()


@cache
def total_memory() -> int:
    """The machine's, or a container's limit under either version of cgroups."""
    limits = [psutil.virtual_memory().total]
    for path in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse, before it is allocated, an array that would crowd out everything else."""
    if n_bytes > LARGEST_SHARE * total_memory():
        raise ValueError(
            f"{what} needs {n_bytes / 1e9:,.1f} GB of memory, and this machine has "
            f"{total_memory() / 1e9:.1f} GB in all. {remedy}"
        )


def gpu_count() -> int:
    """At least one, so that a worker can say what is missing."""
    if find_spec("torch") is None:
        return 1
    import torch

    return max(torch.cuda.device_count(), 1)


def factor_bytes_given() -> int | None:
    text = os.environ.get("RAYKERN_FACTOR_MB")
    if text is None:
        return None
    if not text.strip().isdecimal():
        raise ValueError(f"RAYKERN_FACTOR_MB must be a whole number of megabytes; got {text!r}.")
    return int(text) << 20
