"""The pool interface, and the pool whose workers are threads of this process."""

import copy
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from raykern.parallel.machine import factor_bytes_given, total_memory
from raykern.parallel.threads import one_blas_thread

Result = TypeVar("Result")
Task = str | Callable[..., Any]  # the name of a worker's method, or a function that keeps no state
CLUSTERS_AT_ONCE = 64  # on a GPU, which one cluster would leave mostly idle


@dataclass(frozen=True)
class Resources:
    """The one argument that a worker class is constructed with."""

    cache_bytes: int
    device: str
    file_bytes: int  # for state that a file holds too, and that can be read again
    borrows_arguments: bool = False  # they are views of a store, which a kept one would pin
    cache_is_given: bool = False  # by the user, so that it holds in a GPU's memory too
    place: tuple[int, int] = (0, 1)  # its number, and how many workers see the same GPUs

    @staticmethod
    def within(room: int, device: str, borrows_arguments: bool = False) -> "Resources":
        """For a worker that can spare so much of the host's memory for each cache."""
        given = factor_bytes_given()
        budget = min(1 << 30, room) if given is None else given
        return Resources(budget, device, room, borrows_arguments, given is not None)


@dataclass(frozen=True)
class Client:
    """A task that calls the pool's workers in its turn. Only a remote pool can run one."""

    function: Callable[..., Any]

    def __call__(self, *arguments: object) -> Any:
        return self.function(*arguments)


class WorkerLostError(RuntimeError):
    """A worker's process or node died during a call. It may come back, empty."""


class NoWorkerError(RuntimeError):
    """Workers did not come, or kept dying. A later call may find some."""


def lost_call() -> Future:
    """The outcome of a call to a worker that has no node, or that `resize` has just removed."""
    future: Future = Future()
    future.set_exception(WorkerLostError("The worker is not running."))
    return future


class Host:
    """One CPU's worth of workers: an instance of each class that a pool has asked it for."""

    def __init__(self, resources: Resources):
        self._resources = resources
        self._workers: dict[type, object] = {}

    def call(self, worker_class: type | None, task: Task, *arguments: object) -> Any:
        if worker_class is not None and worker_class not in self._workers:
            self._workers[worker_class] = worker_class(self._resources)
        if isinstance(task, str):
            assert worker_class is not None
            task = getattr(self._workers[worker_class], task)
        with one_blas_thread():
            return task(*arguments)


class Pool(Protocol):
    """Workers of one class, numbered from zero. Each runs one call at a time."""

    @property
    def is_remote(self) -> bool:
        """Whether the workers are other processes."""

    @property
    def is_elastic(self) -> bool:
        """Whether a worker may come long after the others."""

    @property
    def device(self) -> str: ...

    def __len__(self) -> int: ...

    def submit(self, worker: int, task: Task, *arguments: object) -> Future: ...

    def greet(self, worker: int) -> tuple[Future, bool]:
        """A call that ends once the worker is ready, and whether it is new. One that is still
        open is shared, so that calls do not pile up for a worker whose node has yet to come."""

    def leaving(self) -> set[int]:
        """The workers whose nodes have been given notice. They answer until those go."""

    def broadcast(self, value: object) -> AbstractContextManager[object]:
        """A stand-in to pass to `submit` as an argument. A worker fetches the value only once."""

    def coordinate(self, job: Callable[["Pool"], Result]) -> Result:
        """Run a job that directs this pool's workers, wherever the coordinator lives."""

    def usable(self) -> bool:
        """False once the workers are gone for good."""

    def resize(self, n_workers: int) -> None: ...

    def share(self) -> "Pool":
        """A pool of the same workers, which can be closed on its own."""

    def expected(self) -> int:
        """How many of the workers the machines have room for now."""

    def start_timeout(self) -> float:
        """Seconds to wait for workers that have no room yet."""

    def shortage(self) -> str:
        """Why no worker may be answering."""

    def close(self) -> None: ...


class LocalPool:
    """Each call gets a thread, so an idle pool has none and survives a fork."""

    is_remote = is_elastic = False

    def __init__(self, n_workers: int, worker_class: type | None = None, device: str = "cpu"):
        self._worker_class, self.device = worker_class, device
        self._hosts: list[tuple[Host, threading.Lock]] = []
        self.resize(n_workers)

    def __len__(self) -> int:
        return len(self._hosts)

    def submit(self, worker: int, task: Task, *arguments: object) -> Future:
        future: Future = Future()
        try:
            host, lock = self._hosts[worker]
        except IndexError:
            return lost_call()

        def call() -> None:
            try:
                with lock:
                    result = host.call(self._worker_class, task, *arguments)
                future.set_result(result)
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=call, name=f"raykern-worker-{worker}").start()
        return future

    def greet(self, worker: int) -> tuple[Future, bool]:
        return self.submit(worker, os.getpid), True

    def leaving(self) -> set[int]:
        return set()

    def broadcast(self, value: object) -> AbstractContextManager[object]:
        return nullcontext(value)

    def coordinate(self, job: Callable[[Pool], Result]) -> Result:
        with one_blas_thread():
            return job(self)

    def usable(self) -> bool:
        return True

    def resize(self, n_workers: int) -> None:
        # Each kind of cache takes a quarter of the memory, since the caller's data is here too.
        room = total_memory() // (4 * n_workers)
        resources = Resources.within(room, self.device)
        added = [
            (Host(replace(resources, place=(worker, n_workers))), threading.Lock())
            for worker in range(len(self), n_workers)
        ]
        self._hosts = self._hosts[:n_workers] + added

    def share(self) -> Pool:
        return copy.copy(self)

    def expected(self) -> int:
        return len(self)

    def start_timeout(self) -> float:
        return math.inf

    def shortage(self) -> str:
        return "This process's threads are busy."

    def close(self) -> None:
        """The workers go with the last reference to the pool."""
