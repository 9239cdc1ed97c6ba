"""Choose between this process and Ray, without importing Ray to find out."""

import os
import sys

from raykern.kernels.checks import require_option
from raykern.kernels.machine import core_count
from raykern.multiscale.pool import LocalPool, Pool


def check_backend(backend: str, n_workers: int | None) -> None:
    require_option("backend", backend, ["auto", "local", "ray"])
    require_option("n_workers", n_workers, [None], count_from=1)


def ray_is_running() -> bool:
    ray = sys.modules.get("ray")
    return ray is not None and ray.is_initialized()


def uses_ray(backend: str) -> bool:
    if backend == "auto":
        return ray_is_running() or bool(os.environ.get("RAY_ADDRESS"))
    return backend == "ray"


def open_pool(backend: str, n_workers: int | None, n_tasks: int) -> Pool:
    """A pool of `n_workers`, or else of one worker a core and no more than there are tasks."""
    check_backend(backend, n_workers)
    if not uses_ray(backend):
        return LocalPool(n_workers or min(core_count(), n_tasks))
    from raykern.runtime.embedded import connect

    connect()
    from raykern.runtime.ray_pool import lease_pool

    return lease_pool(n_workers, n_tasks)
