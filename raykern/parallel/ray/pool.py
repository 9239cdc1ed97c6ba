"""The pool whose workers are Ray actors."""

import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial

import ray
from ray.actor import ActorHandle

from raykern.parallel.pool import Client, Pool, Result, Task, WorkerLostError, lost_call
from raykern.parallel.progress import report
from raykern.parallel.ray.actors import Broadcast
from raykern.parallel.ray.calls import as_future, out_of_the_store
from raykern.parallel.ray.capacity import Capacity
from raykern.parallel.ray.connection import session
from raykern.parallel.ray.directory import Directory
from raykern.parallel.ray.draining import draining_actors
from raykern.parallel.ray.group import ActorGroup, group_for
from raykern.parallel.schedule import ATTEMPTS
from raykern.parallel.threads import one_blas_thread

STATIC_SECONDS, SCALING_SECONDS = 60, 900  # a cloud node takes minutes to start
FRESH_SECONDS = 0.1  # for which a worker's last answer says as much as a greeting would


class RayPool:
    """Calls to worker actors that another object owns. It can be sent to the coordinator."""

    is_remote = True

    def __init__(
        self,
        names: list[str],
        known: dict[str, ActorHandle],
        worker_class: type | None,
        capacity: Capacity,
        wait_seconds: float | None,
        device: str,
    ):
        self._names, self._directory, self._worker_class = names, Directory(known), worker_class
        self._capacity, self._wait_seconds, self.device = capacity, wait_seconds, device
        self._greetings: dict[str, Future] = {}
        self._answered_at: dict[str, float] = {}
        self._launched_at = -math.inf

    @property
    def is_elastic(self) -> bool:
        return not self._capacity.fixed

    def __reduce__(self) -> tuple:
        options = self._worker_class, self._capacity, self._wait_seconds, self.device
        return RayPool, (self._names, self._known(), *options)

    def __len__(self) -> int:
        return len(self._names)

    def _known(self) -> dict[str, ActorHandle]:
        known = self._directory.known.copy()
        return {name: known[name] for name in self._names if name in known}

    def _name(self, worker: int) -> str:
        names = self._names
        return names[worker] if worker < len(names) else ""

    def submit(self, worker: int, task: Task, *arguments: object) -> Future:
        if not (name := self._name(worker)) or (actor := self._directory.find(name)) is None:
            return lost_call()
        if isinstance(task, Client):
            return as_future(actor.call_as_client.remote(task, *arguments))
        call = actor.call.remote(self._worker_class, task, *arguments)
        return as_future(call, partial(self._note_end, name))

    def _note_end(self, name: str, is_lost: bool) -> None:
        self._answered_at[name] = -math.inf if is_lost else time.monotonic()
        if is_lost:
            self._directory.doubt(name)

    def greet(self, worker: int) -> tuple[Future, bool]:
        if not self._directory.may_have(name := self._name(worker)):
            return lost_call(), False
        if time.monotonic() - self._answered_at.get(name, -math.inf) < FRESH_SECONDS:
            (answered := Future[None]()).set_result(None)
            return answered, False
        if is_new := name not in self._greetings or self._greetings[name].done():
            self._greetings[name] = self.submit(worker, os.getpid)
        return self._greetings[name], is_new

    def leaving(self) -> set[int]:
        names = draining_actors() if self.is_elastic else ()
        return {at for at, name in enumerate(self._names) if name in names} if names else set()

    @contextmanager
    def broadcast(self, value: object) -> Iterator[Broadcast]:
        reference = ray.put(value)
        try:
            yield Broadcast(reference)
        finally:
            for actor in self._known().values():
                actor.forget.remote(reference.hex())

    def coordinate(self, job: Callable[[Pool], Result]) -> Result:
        with one_blas_thread():
            return job(self)

    def resize(self, n_workers: int) -> None:
        raise RuntimeError("Only the process that started the workers can change their number.")

    def share(self) -> Pool:
        return self

    def usable(self) -> bool:
        return True

    def expected(self) -> int:
        return min(len(self), self._capacity.now())

    def start_timeout(self) -> float:
        if self._wait_seconds is not None:
            return self._wait_seconds
        # A node that has just come is no longer being launched, and has no worker yet.
        if self._capacity.autoscaler().is_launching:
            self._launched_at = time.monotonic()
        is_growing = time.monotonic() - self._launched_at < STATIC_SECONDS
        return SCALING_SECONDS if is_growing else STATIC_SECONDS

    def shortage(self) -> str:
        return self._capacity.shortage()

    def close(self) -> None:
        """The actors are their owner's to end."""


class _OwnDirectory(Directory):
    """The process that starts the workers has them all at hand."""

    def __init__(self, group: ActorGroup):
        self.known, self._group = group.workers, group

    def find(self, name: str) -> ActorHandle | None:
        return self.known.get(name)

    def may_have(self, name: str) -> bool:
        self._group.look_for_nodes()
        return name in self.known

    def doubt(self, name: str) -> None:
        """The group sees for itself whether its node is gone."""


class LeasedPool(RayPool):
    """Some workers of this process's group, with its coordinator."""

    def __init__(
        self, group: ActorGroup, names: list[str], n_workers: int, worker_class: type | None
    ):
        super().__init__(names, {}, worker_class, group.capacity, _wait_seconds(), group.device)
        self._group, self._directory = group, _OwnDirectory(group)
        self.resize(n_workers)

    def resize(self, n_workers: int) -> None:
        self._names = self._group.lease(self, self._names, n_workers)

    def leaving(self) -> set[int]:
        if workers := super().leaving():
            self._group.look_for_nodes()
        return workers

    def coordinate(self, job: Callable[[Pool], Result]) -> Result:
        """A job whose coordinator dies starts again, from its checkpoint if it has one."""
        for _ in range(ATTEMPTS):
            with suppress(WorkerLostError):
                return self._run(job)
        raise RuntimeError(f"The coordinator was lost {ATTEMPTS} times. Ray's logs give the cause.")

    def _run(self, job: Callable[[Pool], Result]) -> Result:
        coordinator, name = self._group.coordinator(), os.urandom(8).hex()
        report("Starting workers")
        result = as_future(coordinator.run.remote(name, job, self))
        try:
            while not wait([result], timeout=0.25).done:
                self._group.look_for_nodes()
                if state := as_future(coordinator.progress.remote(name)).result():
                    report(*state)
            return out_of_the_store(result.result())
        except WorkerLostError:
            self._group.dismiss_coordinator()
            raise
        except BaseException:
            if not result.done():
                coordinator.cancel.remote(name)
            raise

    def share(self) -> Pool:
        return LeasedPool(self._group, self._names, len(self), self._worker_class)

    def usable(self) -> bool:
        return len(self) > 0 and self._group.session == session()

    def close(self) -> None:
        self.resize(0)


def _wait_seconds() -> float | None:
    text = os.environ.get("RAYKERN_WAIT_SECONDS")
    try:
        return None if text is None else float(text)
    except ValueError:
        raise ValueError(f"RAYKERN_WAIT_SECONDS must be a number; got {text!r}.") from None


def lease_pool(
    n_workers: int | None, n_tasks: int, worker_class: type | None, device: str
) -> LeasedPool:
    group = group_for(device)
    if group.capacity.fixed and not group.capacity.now():
        resource = group.capacity.resource
        raise RuntimeError(f"device={device!r} needs a {resource}, and this Ray has none.")
    default = max(group.capacity.default_workers(n_tasks), min(n_tasks, len(group.names)))
    return LeasedPool(group, [], n_workers or default, worker_class)
