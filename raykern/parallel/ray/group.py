"""This process's actors, shared by all its models.

On a cluster an actor holds its CPU while it lives. If every model had its own, a second model would
wait for ever.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from itertools import chain, count, islice
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raykern.parallel.machine import cache_budget
from raykern.parallel.pool import Resources
from raykern.parallel.ray.actors import CoordinatorActor, WorkerActor, installed_version
from raykern.parallel.ray.calls import as_future
from raykern.parallel.ray.capacity import Capacity

# Ray sizes only OpenMP's pool, and not for an actor without a whole CPU.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
ON_THE_HEAD = {"node:__internal_head__": 0.001}  # a resource that Ray gives the head alone


def session() -> tuple | None:
    """Tells one connection to Ray from the next."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.gcs_address, context.get_job_id(), context.get_node_id()


class ActorGroup:
    """A worker lives while some lease names its slot."""

    def __init__(self, device: str):
        self.session, self.device = session(), device
        self.capacity = Capacity.of("GPU" if device == "cuda" else "CPU")
        self.workers: dict[int, Any] = {}
        self._started: dict[int, Future] = {}
        self._coordinator: Any = None
        self._leases: dict[object, list[int]] = {}
        self._lock = threading.RLock()  # a garbage collection inside `lease` may end another lease

    def lease(self, holder: object, kept: list[int], n_workers: int) -> list[int]:
        """The holder's slots from now on: the `kept` ones, and others up to `n_workers`.

        Ray starts waiting actors in any order, so those that have started are taken first.
        """
        with self._lock:
            others = sorted(
                set(self.workers) - set(kept), key=lambda s: not self._started[s].done()
            )
            new = (slot for slot in count() if slot not in self.workers)
            self._leases[holder] = slots = list(islice(chain(kept, others, new), n_workers))
            if not slots:
                del self._leases[holder]
            if session() != self.session:
                return slots
            self._start_workers([slot for slot in slots if slot not in self.workers])
            for slot in set(self.workers).difference(*self._leases.values()):
                if (actor := self.workers.pop(slot, None)) is not None:
                    ray.kill(actor)
            if not self._leases:
                self.dismiss_coordinator()
            return slots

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
                ).remote(installed_version())
            return self._coordinator

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """End the workers for a while. Their models reload the new ones, as after any loss."""
        with self._lock:
            for actor in self.workers.values():
                ray.kill(actor)
            try:
                yield
            finally:
                self._start_workers(list(self.workers))

    def _start_workers(self, slots: list[int]) -> None:
        if not slots:
            return
        room = self.capacity.room()
        resources = Resources(cache_budget(room), self.device, room, borrows_arguments=True)
        kind = WorkerActor.options(  # type: ignore[attr-defined]
            **self.capacity.needs(), runtime_env={"env_vars": ONE_THREAD}
        )
        for slot in slots:
            actor = kind.remote(installed_version(), resources)
            self._started[slot] = as_future(actor.call.remote(None, os.getpid))
            self.workers[slot] = actor


_groups: dict[tuple, ActorGroup] = {}


def group_for(device: str) -> ActorGroup:
    return _groups.setdefault((session(), device), ActorGroup(device))


def actor_groups() -> list[ActorGroup]:
    now = session()
    return [group for group in _groups.values() if group.session == now]
