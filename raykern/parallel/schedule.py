"""Hand tasks to whichever workers are ready, and again after a loss or a passing fault."""

import errno
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import chain, islice
from typing import Any

from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import core_count, cores_per_gpu
from raykern.parallel.pool import Client, LocalPool, NoWorkerError, Pool, Task, WorkerLostError
from raykern.parallel.progress import report
from raykern.parallel.threads import map_on_cores

ATTEMPTS = 5  # spot nodes may go several in a row; a task that kills its worker must end
START_SECONDS = 20  # for a worker that has room to start, or to restart
PAUSE_SECONDS = 0.25  # before a worker that failed is asked again


def gave_up(what: str) -> RuntimeError:
    return NoWorkerError(
        f"{what} lost its worker {ATTEMPTS} times. If the workers run out of memory, raise "
        "n_clusters or lower RAYKERN_FACTOR_MB; Ray's logs give the cause."
    )


def is_passing(error: Exception) -> bool:
    """Whether a task may succeed a little later, or on another node, as after a network's fault."""
    is_stale = isinstance(error, OSError) and error.errno == errno.ESTALE  # a file of NFS
    return is_stale or isinstance(error, ConnectionError | TimeoutError)


def staying(pool: Pool, ready: set[int]) -> set[int]:
    """Those that may be given work. One that is leaving is better than none."""
    return ready - pool.leaving() or ready


def greeted(pool: Pool, workers: Iterable[int]) -> dict[Future, int]:
    """After a moment's wait, or the first to answer would take every short task."""
    calls = {worker: pool.greet(worker) for worker in workers}
    wait([call for call, is_new in calls.values() if is_new], timeout=0.25)
    return {call: worker for worker, (call, _) in calls.items()}


class _Readiness:
    """Which workers have answered since they were last lost."""

    def __init__(self, pool: Pool, count: int | None = None):
        self._pool = pool
        self.ready: set[int] = set()
        self.asked = greeted(pool, range(count or len(pool)))
        self._ask_at: dict[int, float] = {}
        self._last_ready = time.monotonic()

    def lose(self, worker: int, pause: float = PAUSE_SECONDS) -> None:
        self.ready.discard(worker)
        if worker not in self.asked.values():
            self._ask_at[worker] = time.monotonic() + pause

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
            self.asked[self._pool.greet(worker)[0]] = worker
        if self.ready:
            self._last_ready = now
        elif now - self._last_ready > self._pool.start_timeout() or not self._pool.usable():
            raise NoWorkerError(
                f"No worker became ready in {now - self._last_ready:.0f} s. {self._pool.shortage()}"
            )


def ready_workers(pool: Pool, count: int | None = None) -> list[int]:
    """At least one worker, after a wait for all that have room, or for the first `count`."""
    readiness, start = _Readiness(pool, count), time.monotonic()
    while True:
        readiness.update()
        if readiness.ready and (
            len(readiness.ready) >= (count or pool.expected())
            or time.monotonic() - start > (START_SECONDS if count is None else pool.start_timeout())
        ):
            return sorted(readiness.ready)
        readiness.wait(())


def run_tasks(
    pool: Pool,
    task: Task,
    count: int,
    arguments: Callable[[int], tuple],
    stage: str,
    quiet: bool = False,
) -> Generator[tuple[int, int, Any], None, None]:
    """Yield (i, worker, task(*arguments(i))) for each i below `count`, as the calls end.

    `arguments(i)` is called only when that task is sent, so few tasks' data exist at once.
    Unless `quiet`, it reports the stage's progress.
    """
    waiting, readiness = deque(range(count)), _Readiness(pool)
    running: dict[Future, tuple[int, int]] = {}
    load, sent, losses = Counter[int](), Counter[int](), Counter[int]()
    drains = isinstance(task, Client)  # others would keep Ctrl-C waiting for nothing
    try:
        while waiting or running:
            if not quiet:
                report(stage, count - len(waiting) - len(running), count)
            readiness.update()
            while waiting and readiness.ready:
                worker = min(
                    staying(pool, readiness.ready), key=lambda at: (load[at], sent[at], at)
                )
                # A second task in line hides the transfer, but near the end it idles the others.
                if load[worker] >= (2 if len(waiting) > len(pool) else 1):
                    break
                i = waiting.popleft()
                running[pool.submit(worker, task, *arguments(i))] = i, worker
                load[worker] += 1
                sent[worker] += 1
            for future in readiness.wait(running):
                i, worker = running.pop(future)
                load[worker] -= 1
                try:
                    result = future.result()
                except WorkerLostError as error:
                    losses[i] += 1
                    if losses[i] >= ATTEMPTS:
                        raise gave_up(f"{stage}: task {i}") from error
                    waiting.appendleft(i)
                    readiness.lose(worker)
                except Exception as error:
                    losses[i] += 1
                    if losses[i] >= ATTEMPTS or not is_passing(error):
                        drains = True
                        raise
                    waiting.appendleft(i)
                    readiness.lose(worker, PAUSE_SECONDS * 2 ** losses[i])
                else:
                    yield i, worker, result
    finally:
        if drains:  # so that no task writes after the clean-up
            wait(running, timeout=START_SECONDS)
    if not quiet:
        report(stage, count, count)


def map_in_order(
    pool: Pool, task: Task, count: int, arguments: Callable[[int], tuple], stage: str
) -> Iterator[Any]:
    """The results of `run_tasks` in order, so that their sums round alike on any workers.

    There is a worker for each GPU, but a task that keeps no state may take any core beside it.
    """
    if pool.device != "cpu" and not isinstance(task, str):
        if pool.is_remote:
            return _side_by_side(pool, task, count, arguments, stage)
        pool = LocalPool(core_count())
    return _in_order(run_tasks(pool, task, count, arguments, stage))


def _in_order(results: Iterable[tuple[int, int, Any]]) -> Iterator[Any]:
    early, turn = {}, 0
    for i, _, result in results:
        early[i] = result
        while turn in early:
            yield early.pop(turn)
            turn += 1


def _side_by_side(
    pool: Pool, task: Callable[..., Any], count: int, arguments: Callable[[int], tuple], stage: str
) -> Iterator[Any]:
    """A worker gets a call for each of its cores at once."""
    ((_, _, cores),) = run_tasks(pool, cores_per_gpu, 1, lambda _: (), stage, quiet=True)
    runs = list(row_slices(count, 1, min(cores, math.ceil(count / max(pool.expected(), 1)))))

    def flat_arguments(i: int) -> tuple:
        """A pool fetches a broadcast only where it is an argument itself."""
        calls = list(map(arguments, range(count)[runs[i]]))
        return task, list(map(len, calls)), *chain.from_iterable(calls)

    for results in _in_order(run_tasks(pool, _on_cores, len(runs), flat_arguments, stage)):
        yield from results


def _on_cores(task: Callable[..., Any], lengths: list[int], *arguments: object) -> list[Any]:
    each = iter(arguments)
    return map_on_cores(lambda call: task(*call), [tuple(islice(each, n)) for n in lengths])
