"""Hand tasks to whichever workers are ready, and again to another when one is lost."""

import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

from raykern.parallel.pool import Pool, Progress, WorkerLostError, no_progress

ATTEMPTS = 5
START_SECONDS = 20  # for a worker that has room to start, or to restart


def gave_up(what: str) -> RuntimeError:
    return RuntimeError(
        f"{what} lost its worker {ATTEMPTS} times. If the workers run out of memory, raise "
        "n_clusters or lower RAYKERN_FACTOR_MB; Ray's logs give the cause."
    )


class _Roll:
    """Which workers have answered since they were last lost."""

    def __init__(self, pool: Pool, count: int | None = None):
        self._pool = pool
        self.ready: set[int] = set()
        self.asked = {pool.submit(worker, "status"): worker for worker in range(count or len(pool))}
        self._ask_at: dict[int, float] = {}
        self._last_ready = time.monotonic()
        wait(self.asked, timeout=0.25)  # or the first to answer would take every short task

    def lose(self, worker: int) -> None:
        self.ready.discard(worker)
        if worker not in self.asked.values():
            self._ask_at[worker] = time.monotonic() + 0.25

    def wait(self, running: Collection[Future]) -> list[Future]:
        """Until a worker answers, or a moment has passed. Returns the calls that have ended."""
        if not (running or self.asked):
            time.sleep(0.05)
        wait([*running, *self.asked], timeout=0.25, return_when=FIRST_COMPLETED)
        return [future for future in running if future.done()]

    def update(self) -> None:
        for future in [future for future in self.asked if future.done()]:
            worker = self.asked.pop(future)
            try:
                future.result()
                self.ready.add(worker)
            except WorkerLostError:
                self.lose(worker)
        now = time.monotonic()
        for worker in [worker for worker, due in self._ask_at.items() if due <= now]:
            del self._ask_at[worker]
            self.asked[self._pool.submit(worker, "status")] = worker
        if self.ready:
            self._last_ready = now
        elif now - self._last_ready > self._pool.patience() or not self._pool.usable():
            raise RuntimeError(
                f"No worker became ready in {now - self._last_ready:.0f} s. {self._pool.shortage()}"
            )


def ready_workers(pool: Pool, count: int | None = None) -> list[int]:
    """At least one worker, after a wait for all that have room, or for the first `count`."""
    roll, start = _Roll(pool, count), time.monotonic()
    while True:
        roll.update()
        limit = START_SECONDS if count is None else pool.patience()
        enough = len(roll.ready) >= (count or pool.expected())
        if roll.ready and (enough or time.monotonic() - start > limit):
            return sorted(roll.ready)
        roll.wait(())


def run_tasks(
    pool: Pool,
    method: str,
    tasks: Sequence[int],
    arguments: Callable[[int], tuple],
    stage: str,
    progress: Progress = no_progress,
) -> Iterator[tuple[int, int, Any]]:
    """Yield (task, worker, result) as each call of `method` ends, in any order.

    `arguments(task)` is called only when the task is sent, so few tasks' data exist at once.
    """
    waiting, roll = deque(tasks), _Roll(pool)
    running: dict[Future, tuple[int, int]] = {}
    load, sent, losses = Counter[int](), Counter[int](), Counter[int]()
    while waiting or running:
        progress(stage, len(tasks) - len(waiting) - len(running), len(tasks))
        roll.update()
        while waiting and roll.ready:
            worker = min(roll.ready, key=lambda worker: (load[worker], sent[worker], worker))
            # A second task in line hides the transfer, but near the end it would idle the others.
            if load[worker] >= (2 if len(waiting) > len(pool) else 1):
                break
            task = waiting.popleft()
            running[pool.submit(worker, method, *arguments(task))] = task, worker
            load[worker] += 1
            sent[worker] += 1
        for future in roll.wait(running):
            task, worker = running.pop(future)
            load[worker] -= 1
            try:
                result = future.result()
            except WorkerLostError as error:
                losses[task] += 1
                if losses[task] >= ATTEMPTS:
                    raise gave_up(f"{stage}: task {task}") from error
                waiting.appendleft(task)
                roll.lose(worker)
            else:
                yield task, worker, result
    progress(stage, len(tasks), len(tasks))


def map_in_order(
    pool: Pool, count: int, arguments: Callable[[int], tuple], stage: str, progress: Progress
) -> Iterator[Any]:
    """Yield `function(*rest)` for each `(function, *rest) = arguments(task)`, in the tasks' order.

    Sums of the results then round the same way for any number of workers.
    """
    early, turn = {}, 0
    for task, _, result in run_tasks(pool, "run", range(count), arguments, stage, progress):
        early[task] = result
        while turn in early:
            yield early.pop(turn)
            turn += 1
