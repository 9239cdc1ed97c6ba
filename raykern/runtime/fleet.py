"""This process's actors, shared by all its models.

A one-CPU actor holds its CPU while it lives. If every model had its own, a second model would
wait for ever.
"""

import threading
from typing import Any

import ray

from raykern.multiscale.worker import factor_budget
from raykern.runtime.actors import CoordinatorActor, WorkerActor

# Ray sizes only OpenMP's pool, and not for an actor without a whole CPU.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


def session() -> tuple | None:
    """Tells one connection to Ray from the next."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.gcs_address, context.get_job_id(), context.get_node_id()


class Fleet:
    """Worker i lives while some lease is for more than i workers."""

    def __init__(self) -> None:
        self.session = session()
        self.workers: list[Any] = []
        self._coordinator: Any = None
        self._leases: dict[object, int] = {}
        self._lock = threading.RLock()  # a garbage collection inside `lease` may end another lease

    def lease(self, holder: object, n_workers: int) -> list[Any]:
        """Set how many workers the holder uses; none ends its lease."""
        with self._lock:
            self._leases[holder] = n_workers
            if not n_workers:
                del self._leases[holder]
            if session() != self.session:
                return []
            while len(self.workers) < max(self._leases.values(), default=0):
                self.workers.append(self._start_worker(len(self.workers)))
            while len(self.workers) > max(self._leases.values(), default=0):
                ray.kill(self.workers.pop())
            if not self._leases and self._coordinator is not None:
                ray.kill(self._coordinator)
                self._coordinator = None
            return self.workers[:n_workers]

    def coordinator(self) -> Any:
        with self._lock:
            if self._coordinator is None:
                self._coordinator = CoordinatorActor.options(  # type: ignore[attr-defined]
                    num_cpus=0, runtime_env={"env_vars": ONE_THREAD}
                ).remote()
            return self._coordinator

    def _start_worker(self, number: int) -> Any:
        # Workers beyond the CPUs share them, rather than wait for ever.
        cpus = 1 if number < int(ray.cluster_resources().get("CPU", 0)) else 0
        return WorkerActor.options(  # type: ignore[attr-defined]
            num_cpus=cpus, runtime_env={"env_vars": ONE_THREAD}
        ).remote(factor_budget())


_fleets: dict[tuple | None, Fleet] = {}


def current_fleet() -> Fleet:
    return _fleets.setdefault(session(), Fleet())
