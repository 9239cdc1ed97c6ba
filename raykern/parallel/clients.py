"""Tasks on the workers that query the workers' shards, so that no query passes through here."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing

from raykern.parallel.placement import NOBODY, Placement
from raykern.parallel.pool import Client, Pool, Result
from raykern.parallel.progress import report
from raykern.parallel.schedule import ATTEMPTS, gave_up, run_tasks

ROUND = 16  # tasks for each worker. Between rounds, late workers get their share.


class _NoAnswerError(Exception):
    """Its arguments are a placement's key, and those of its `lost`."""


class Borrowed(Placement):
    """A copy of a placement with every shard loaded. Only its owner can mend it."""

    def __init__(self, placement: Placement):
        self.pool, self.key, self.workers = placement.pool, placement.key, list(placement.workers)

    def welcome(self) -> None:
        """The owner does, between rounds."""

    def load(self, shards: list[int]) -> None:
        self.lost(NOBODY, [])  # the copy was made just as another thread found a worker lost

    def lost(self, worker: int, asked: list[int]) -> bool:
        raise _NoAnswerError(self.key, worker, asked)


def map_as_clients(
    pool: Pool,
    placements: Sequence[Placement],
    task: Callable[[], Callable[[int], Result]],
    count: int,
    stage: str,
) -> Generator[Result, None, None]:
    """task()(i) for each i below `count`, in order, on a remote pool.

    `task()` borrows the placements, and is called again whenever one of them has changed.
    """
    waiting, turn, losses = list(range(count)), 0, Counter[int]()
    results: dict[int, Result] = {}
    by_key, lent = {placement.key: placement for placement in placements}, None
    with ExitStack() as stack:
        while waiting:
            report(stage, turn, count)
            holders = [len(each.group(range(len(each.workers)))) for each in placements]
            if lent != (now := [list(each.workers) for each in placements]):
                stack.close()
                lent, sent = now, stack.enter_context(pool.broadcast(task()))
            due, failures = waiting[: ROUND * max(holders or [pool.expected(), 1])], {}
            calls = [(sent, i) for i in due]
            attempt = Client(_attempt)
            tasks = run_tasks(pool, attempt, len(due), calls.__getitem__, stage, quiet=True)
            with closing(tasks):
                for i, _, (result, failure) in tasks:
                    if failure:
                        failures[due[i]] = failure
                    else:
                        results[due[i]] = result
                        waiting.remove(due[i])
                    while turn in results:
                        yield results.pop(turn)
                        report(stage, turn := turn + 1, count)
            emptied = [by_key[key].lost(*failure) for key, *failure in failures.values()]
            if any(emptied):
                losses.update(list(failures))
            if hopeless := [i for i in failures if losses[i] >= ATTEMPTS]:
                raise gave_up(f"{stage}: task {min(hopeless)}")


def _attempt(task: Callable[[int], Result], i: int) -> tuple[Result | None, tuple | None]:
    """The result, or else the arguments of `_NoAnswerError`."""
    try:
        return task(i), None
    except _NoAnswerError as error:
        return None, error.args
