"""The two actors: one hosts workers of any class, and one runs the jobs that direct them."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass

import ray

from raykern import __version__
from raykern.parallel.pool import Client, Host, Pool, Resources, Result, Task
from raykern.parallel.progress import reporting_to
from raykern.parallel.source import source_digest


@dataclass(frozen=True)
class Broadcast:
    """Ray would unpickle a bare reference anew for every call."""

    reference: ray.ObjectRef


def installed_version() -> str:
    return f"{__version__}+{source_digest()[:8]}"


def require_version(drivers: str) -> None:
    if drivers != (installed := installed_version()):
        raise RuntimeError(f"Its node has raykern {installed}, and the driver has {drivers}.")


# A restarted worker is empty, and its callers bound their own retries.
@ray.remote(max_restarts=-1, concurrency_groups={"client": 1})
class WorkerActor:
    def __init__(self, version: str, resources: Resources):
        require_version(version)
        self._host = Host(resources)
        self._fetched: dict[str, object] = {}

    def call(self, worker_class: type | None, task: Task, *arguments: object) -> object:
        return self._host.call(worker_class, task, *map(self._value, arguments))

    @ray.method(concurrency_group="client")
    def call_as_client(self, task: Client, *arguments: object) -> object:
        """On a thread of its own, since it waits for calls to workers, this one among them."""
        return task(*map(self._value, arguments))

    def forget(self, name: str) -> None:
        self._fetched.pop(name, None)

    def _value(self, argument: object) -> object:
        if not isinstance(argument, Broadcast):
            return argument
        if (value := self._fetched.get(name := argument.reference.hex())) is None:
            value = self._fetched[name] = ray.get(argument.reference)
        return value


@ray.remote(max_concurrency=64)  # each job takes a thread, and so does each poll
class CoordinatorActor:
    """Runs jobs, and reports their progress to the driver, which polls."""

    def __init__(self, version: str) -> None:
        require_version(version)
        self._progress: dict[str, tuple[str, int, int | None]] = {}
        self._cancelled: set[str] = set()

    def run(self, name: str, job: Callable[[Pool], Result], pool: Pool) -> Result:
        def record(stage: str, done: int, total: int | None) -> None:
            if name in self._cancelled:
                raise CancelledError
            self._progress[name] = stage, done, total

        try:
            with reporting_to(record):
                return pool.coordinate(job)
        finally:
            self._progress.pop(name, None)
            self._cancelled.discard(name)

    def progress(self, name: str) -> tuple[str, int, int | None] | None:
        return self._progress.get(name)

    def cancel(self, name: str) -> None:
        self._cancelled.add(name)
