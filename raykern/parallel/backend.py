"""Choose between this process and Ray, without importing Ray to find out."""

import os
import sys
from dataclasses import dataclass

from raykern.columns.checks import require_option
from raykern.parallel.jit import announce_unless_cached
from raykern.parallel.machine import core_count, gpu_count, in_ray_worker
from raykern.parallel.pool import LocalPool, Pool

MOST_WORKERS = 10_000  # no fit has tasks for a tenth of that


def ray_is_running() -> bool:
    ray = sys.modules.get("ray")
    return ray is not None and ray.is_initialized()


def cluster_address() -> str | None:
    """RAY_ADDRESS, unless it is a dashboard's, as many set it for `ray job submit`."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address.lower().startswith(("http://", "https://")) else address or None


@dataclass(frozen=True)
class Backend:
    """Where workers run, how many there are, and on what. The fields are the public options."""

    backend: str = "auto"
    n_workers: int | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_option("backend", self.backend, ["auto", "local", "ray"])
        require_option("n_workers", self.n_workers, [None], count_from=1)
        if (self.n_workers or 0) > MOST_WORKERS:
            raise ValueError(f"n_workers is {self.n_workers:,}, and the limit is {MOST_WORKERS:,}.")
        require_option("device", self.device, ["cpu", "cuda", "torch:cpu"])

    def uses_ray(self) -> bool:
        if self.backend == "auto":
            # Actors of a task's own would wait for the CPUs that it and its siblings hold.
            return not in_ray_worker() and (ray_is_running() or bool(cluster_address()))
        return self.backend == "ray"

    def open_pool(self, n_tasks: int, worker_class: type | None = None) -> Pool:
        """By default one worker a core or GPU, and no more than there are tasks."""
        if not self.uses_ray():
            count = core_count() if self.device == "cpu" else gpu_count()
            return LocalPool(self.n_workers or min(count, n_tasks), worker_class, self.device)
        from raykern.parallel.ray.embedded import connect

        announce_unless_cached()
        connect()
        from raykern.parallel.ray.pool import lease_pool

        return lease_pool(self.n_workers, n_tasks, worker_class, self.device)
