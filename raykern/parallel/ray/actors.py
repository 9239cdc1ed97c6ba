"""The Worker and the Coordinator as Ray actors."""

import copy
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import ray

from raykern.multiscale.model import Part
from raykern.multiscale.worker import Worker
from raykern.parallel.pool import Pool, Progress


@ray.remote(max_restarts=-1)  # a restarted worker is empty; its callers bound their own retries
class WorkerActor(Worker):
    def hold(self, token: str, cluster: int, part: Part) -> None:
        model = part.open()
        # Views of Ray's object store would pin it for the life of the model.
        super().hold(token, cluster, model if model.points.flags.owndata else copy.deepcopy(model))


@ray.remote(max_concurrency=64)
class CoordinatorActor:
    """Runs jobs, and reports their progress to the driver, which polls."""

    def __init__(self) -> None:
        self._progress: dict[str, tuple[str, int, int | None]] = {}
        self._cancelled: set[str] = set()

    def run(self, name: str, job: Callable[[Pool, Progress], Any], pool: Pool) -> Any:
        def report(stage: str, done: int, total: int | None) -> None:
            if name in self._cancelled:
                raise CancelledError
            self._progress[name] = stage, done, total

        try:
            return job(pool, report)
        finally:
            self._progress.pop(name, None)
            self._cancelled.discard(name)

    def progress(self, name: str) -> tuple[str, int, int | None] | None:
        return self._progress.get(name)

    def cancel(self, name: str) -> None:
        self._cancelled.add(name)
