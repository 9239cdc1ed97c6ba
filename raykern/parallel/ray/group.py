"""This process's actors, shared by all its models.

A one-CPU actor holds its CPU while it lives. If every model had its own, a second model would
wait for ever.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raykern.parallel.pool import Resources
from raykern.parallel.ray.actors import CoordinatorActor, WorkerActor
from raykern.parallel.ray.capacity import Capacity

# Ray sizes only OpenMP's pool, and not for an actor without a whole CPU.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}


def session() -> tuple | None:
    """Tells one connection to Ray from the next."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.gcs_address, context.get_job_id(), context.get_node_id()


class ActorGroup:
    """Worker i lives while some lease is for more than i workers."""

    def __init__(self, device: str):
        self.session, self.device = session(), device
        self.capacity = Capacity.of("GPU" if device == "cuda" else "CPU")
        self.workers: list[Any] = []
        self._coordinator: Any = None
        self._leases: dict[object, int] = {}
        self._lock = threading.RLock()  # a garbage collection inside `lease` may end another lease

    def lease(self, holder: object, n_workers: int) -> None:
        """Set how many workers the holder uses; none ends its lease."""
        with self._lock:
            self._leases[holder] = n_workers
            if not n_workers:
                del self._leases[holder]
            if session() != self.session:
                return
            while len(self.workers) < max(self._leases.values(), default=0):
                self.workers.append(self._start_worker(len(self.workers)))
            while len(self.workers) > max(self._leases.values(), default=0):
                ray.kill(self.workers.pop())
            if not self._leases:
                self.dismiss_coordinator()

    def dismiss_coordinator(self) -> None:
        with self._lock:
            if self._coordinator is not None:
                ray.kill(self._coordinator)
                self._coordinator = None

    def coordinator(self) -> Any:
        """It stays beside the driver, where it neither pins a worker node nor dies with one."""
        with self._lock:
            if self._coordinator is None:
                here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), True)
                self._coordinator = CoordinatorActor.options(  # type: ignore[attr-defined]
                    num_cpus=0, scheduling_strategy=here, runtime_env={"env_vars": ONE_THREAD}
                ).remote()
            return self._coordinator

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """End the workers for a while. Their models reload the new ones, as after any loss."""
        with self._lock:
            for actor in self.workers:
                ray.kill(actor)
            try:
                yield
            finally:
                self.workers[:] = map(self._start_worker, range(len(self.workers)))

    def _start_worker(self, number: int) -> Any:
        memory, budget = self.capacity.memory()
        needs = {"num_cpus": 1, "num_gpus": int(self.device == "cuda")}
        if self.capacity.knows_memory():
            needs["memory"] = memory
        if self.capacity.fixed and self.device != "cuda":
            # Where no node can join, workers beyond the free CPUs share rather than wait for ever.
            others = sum(len(group.workers) for group in actor_groups() if group is not self)
            if 0 < self.capacity.now() <= number + others:
                needs = {"num_cpus": 0}
        return WorkerActor.options(  # type: ignore[attr-defined]
            **needs, runtime_env={"env_vars": ONE_THREAD}
        ).remote(Resources(budget, self.device, borrows_arguments=True))


_groups: dict[tuple, ActorGroup] = {}


def group_for(device: str) -> ActorGroup:
    return _groups.setdefault((session(), device), ActorGroup(device))


def actor_groups() -> list[ActorGroup]:
    now = session()
    return [group for group in _groups.values() if group.session == now]
