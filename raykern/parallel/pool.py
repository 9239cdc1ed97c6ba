"""The pool interface, and the pool whose workers are threads of this process."""

import copy
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

from raykern.multiscale.worker import Worker, factor_budget
from raykern.parallel.machine import total_memory

Result = TypeVar("Result")

# Called with a stage's name, the steps done, and their total if known. It may raise to cancel.
Progress = Callable[[str, int, int | None], None]


def no_progress(stage: str, done: int, total: int | None) -> None:
    """The `Progress` of a caller that shows none."""


class WorkerLostError(RuntimeError):
    """A worker's process or node died during a call. It may come back, empty."""


def lost_call() -> Future:
    """The outcome of a call to a worker that `resize` has just removed."""
    future: Future = Future()
    future.set_exception(WorkerLostError("The worker was removed."))
    return future


class Pool(Protocol):
    """Workers numbered from zero."""

    def __len__(self) -> int: ...

    def submit(self, worker: int, method: str, *arguments: Any) -> Future:
        """Call a method of `Worker`."""

    def coordinate(self, job: Callable[["Pool", Progress], Result], progress: Progress) -> Result:
        """Run a job that directs this pool's workers, wherever the coordinator lives."""

    def usable(self) -> bool:
        """False once the workers are gone for good."""

    def resize(self, n_workers: int) -> None: ...

    def share(self) -> "Pool":
        """A pool of the same workers, which can be closed on its own."""

    def expected(self) -> int:
        """How many of the workers the machines have room for now."""

    def patience(self) -> float:
        """Seconds to wait for workers that have no room yet."""

    def shortage(self) -> str:
        """Why no worker may be answering."""

    def close(self) -> None: ...


class LocalPool:
    """Each call gets a thread, so an idle pool has none and survives a fork."""

    def __init__(self, n_workers: int, device: str = "cpu"):
        self._device = device
        self._workers: list[tuple[Worker, threading.Lock]] = []
        self.resize(n_workers)

    def resize(self, n_workers: int) -> None:
        budget = factor_budget(total_memory() // (4 * n_workers))
        more = range(len(self._workers), n_workers)
        added = [(Worker(budget, self._device), threading.Lock()) for _ in more]
        self._workers = self._workers[:n_workers] + added

    def share(self) -> Pool:
        return copy.copy(self)

    def expected(self) -> int:
        return len(self)

    def patience(self) -> float:
        return math.inf

    def __len__(self) -> int:
        return len(self._workers)

    def submit(self, worker: int, method: str, *arguments: Any) -> Future:
        future: Future = Future()
        try:
            target, lock = self._workers[worker]
        except IndexError:
            return lost_call()

        def call() -> None:
            try:
                with lock:
                    result = getattr(target, method)(*arguments)
                future.set_result(result)
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=call, name=f"raykern-worker-{worker}").start()
        return future

    def coordinate(self, job: Callable[[Pool, Progress], Result], progress: Progress) -> Result:
        return job(self, progress)

    def usable(self) -> bool:
        return True

    def shortage(self) -> str:
        return "This process's threads are busy."

    def close(self) -> None:
        """The workers go with the last reference to the pool."""
