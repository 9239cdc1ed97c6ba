"""Tasks on the workers that query the workers' shards, so that no query passes through here."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from typing import Any

from raykern.parallel.placement import NOBODY, Placement
from raykern.parallel.pool import Client, Pool
from raykern.parallel.progress import report
from raykern.parallel.schedule import ATTEMPTS, gave_up, run_tasks

ROUND = 16  # tasks for each worker. Between rounds, late workers get their share.


class _NoAnswerError(Exception):
    """Its arguments are those of `Placement.lost`."""


class _Borrowed(Placement):
    """A copy of a placement with every shard loaded. Only its owner can mend it."""

    def __init__(self, pool: Pool, key: str, workers: list[int]):
        self.pool, self.key, self.workers = pool, key, workers

    def welcome(self) -> None:
        """The owner does, between rounds."""

    def load(self, shards: list[int]) -> None:
        self.lost(NOBODY, [])  # the copy was made just as another thread found a worker lost

    def lost(self, worker: int, asked: list[int]) -> bool:
        raise _NoAnswerError(worker, asked)


def map_as_clients(
    placement: Placement,
    lend: Callable[[Placement], Any],
    function: Callable[[Any, Any], Any],
    items: Sequence[Any],
    stage: str,
) -> Generator[Any, None, None]:
    """function(lend(a copy of the placement), item) for each item, in order, on a remote pool."""
    pool, waiting, turn, losses = placement.pool, list(range(len(items))), 0, Counter[int]()
    results: dict[int, Any] = {}
    lent: list[int] = []
    with ExitStack() as stack:
        while waiting:
            report(stage, turn, len(items))
            holders = placement.group(range(len(placement.workers)))
            if lent != placement.workers:
                stack.close()
                lent = list(placement.workers)
                shared = lend(_Borrowed(pool, placement.key, lent))
                sent = stack.enter_context(pool.broadcast(shared))
            due, failures = waiting[: ROUND * len(holders)], {}
            calls = [(function, sent, items[i]) for i in due]
            tasks = run_tasks(
                pool, Client(_attempt), len(due), calls.__getitem__, stage, quiet=True
            )
            with closing(tasks):
                for i, _, (result, failure) in tasks:
                    if failure:
                        failures[due[i]] = failure
                    else:
                        results[due[i]] = result
                        waiting.remove(due[i])
                    while turn in results:
                        yield results.pop(turn)
                        report(stage, turn := turn + 1, len(items))
            emptied = [placement.lost(*failure) for failure in failures.values()]
            if any(emptied):
                losses.update(list(failures))
            if hopeless := [i for i in failures if losses[i] >= ATTEMPTS]:
                raise gave_up(f"{stage}: task {min(hopeless)}")


def _attempt(function: Callable, shared: Any, item: Any) -> tuple[Any, tuple | None]:
    """The result, or else the worker that did not answer, and the shards that it was asked for."""
    try:
        return function(shared, item), None
    except _NoAnswerError as error:
        return None, error.args
