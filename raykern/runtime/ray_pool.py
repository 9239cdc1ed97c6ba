"""The pool whose workers are Ray actors."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import ray
from ray import exceptions

from raykern.multiscale.pool import Pool, Progress, Result, WorkerLostError
from raykern.runtime.fleet import Fleet, current_fleet, session

_LOSSES = (exceptions.RayActorError, exceptions.ObjectLostError, exceptions.OutOfMemoryError)


def as_future(reference: Any) -> Future:
    """A call's result, with the actor's own exception or `WorkerLostError` in place of Ray's."""
    future: Future = Future()

    def settle(done: Future) -> None:
        error = done.exception()
        if error is None:
            future.set_result(done.result())
        elif isinstance(error, exceptions.RayTaskError):
            future.set_exception(error.cause)
        elif isinstance(error, _LOSSES):
            future.set_exception(WorkerLostError(str(error)))
        else:
            future.set_exception(error)

    reference.future().add_done_callback(settle)
    return future


class RayPool:
    """A lease of the fleet's workers. A pickled copy can call them, but does not own them."""

    def __init__(self, actors: list[Any], fleet: Fleet | None = None):
        self.actors, self._fleet = actors, fleet

    def __reduce__(self) -> tuple:
        return RayPool, (self.actors,)

    def __len__(self) -> int:
        return len(self.actors)

    def submit(self, worker: int, method: str, *arguments: Any) -> Future:
        return as_future(getattr(self.actors[worker], method).remote(*arguments))

    def coordinate(self, job: Callable[[Pool, Progress], Result], progress: Progress) -> Result:
        if self._fleet is None:
            return job(self, progress)
        coordinator, name = self._fleet.coordinator(), os.urandom(8).hex()
        progress("Starting workers", 0, None)
        result = as_future(coordinator.run.remote(name, job, self))
        try:
            while not wait([result], timeout=0.25).done:
                if state := as_future(coordinator.progress.remote(name)).result():
                    progress(*state)
        except BaseException:
            coordinator.cancel.remote(name)
            raise
        return copy.deepcopy(result.result())  # out of the object store, which ends with Ray

    def usable(self) -> bool:
        return self._fleet is None or (bool(self.actors) and self._fleet.session == session())

    def shortage(self) -> str:
        free, total = ray.available_resources(), ray.cluster_resources()
        return (
            f"Each worker needs one CPU, and the cluster has {free.get('CPU', 0):g} free of "
            f"{total.get('CPU', 0):g}. Free some, or use backend='local'."
        )

    def close(self) -> None:
        if self._fleet is not None:
            self.actors = self._fleet.lease(self, 0)


def lease_pool(n_workers: int | None, n_tasks: int) -> RayPool:
    fleet = current_fleet()
    cpus = max(int(ray.cluster_resources().get("CPU", 0)), 1)
    pool = RayPool([], fleet)
    pool.actors = fleet.lease(pool, n_workers or min(cpus, n_tasks))
    return pool
