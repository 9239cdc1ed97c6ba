"""Which worker holds each shard of some state, and calls that go to the holders.

The worker class has `hold(key, shard, *arguments)` and `drop(key, shards)`. Its other methods raise
`NotHeldError` for a shard that it lacks.
"""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from raykern.parallel.pool import Pool, WorkerLostError
from raykern.parallel.schedule import ATTEMPTS, gave_up, ready_workers

NOBODY = -1


class NotHeldError(LookupError):
    """The worker does not hold a shard: it was restarted, or the shard has moved."""


class Placement:
    """Shards go to a worker when first needed, and to another if that one is lost."""

    def __init__(self, pool: Pool, key: str, workers: list[int], arguments: Callable[[int], tuple]):
        """`workers` has each shard's holder, or NOBODY. `arguments(shard)` are those of `hold`."""
        self.pool, self.key, self.workers, self.arguments = pool, key, workers, arguments
        self._loading, self._changing = threading.Lock(), threading.Lock()

    def ask(
        self, method: str, shards: Iterable[int], request: Callable[[list[int]], tuple]
    ) -> dict[int, Any]:
        """Call `method(key, *request(its shards))` on each holder, for one answer a shard."""
        answers: dict[int, Any] = {}
        unanswered, losses = list(shards), 0
        while losses < ATTEMPTS:  # a shard that only moved costs no attempt
            calls = [
                (worker, held, self.pool.submit(worker, method, self.key, *request(held)))
                for worker, held in self.group(unanswered).items()
            ]
            emptied = False
            for worker, held, future in calls:
                try:
                    answers.update(zip(held, future.result()))
                except (WorkerLostError, NotHeldError):
                    emptied |= self.lost(worker, held)
            losses += emptied
            unanswered = [shard for shard in unanswered if shard not in answers]
            if not unanswered:
                return answers
        raise gave_up(f"Part {unanswered[0]} of the model")

    def group(self, shards: Iterable[int]) -> dict[int, list[int]]:
        """The shards by worker, after loading any that no worker holds."""
        shards = list(shards)
        for _ in range(ATTEMPTS + 1):
            by_worker = defaultdict(list)
            for shard in shards:
                by_worker[self.workers[shard]].append(shard)
            if NOBODY not in by_worker:
                return by_worker
            self.load()
        raise gave_up(f"Part {by_worker[NOBODY][0]} of the model")

    def load(self) -> None:
        with self._loading:
            if NOBODY in self.workers:
                self._spread(ready_workers(self.pool), may_move=False)

    def lost(self, worker: int, asked: list[int]) -> bool:
        """A call about these shards failed. Unless one had moved, the worker holds nothing."""
        with self._changing:
            emptied = all(self.workers[shard] == worker for shard in asked)
            if emptied:
                self.workers = [NOBODY if at == worker else at for at in self.workers]
            return emptied

    def resize(self, n_workers: int) -> int:
        """Move as few shards as will even them out. Returns how many workers were ready."""
        with self._loading:
            self.pool.resize(max(n_workers, len(self.pool)))
        ready = ready_workers(self.pool, n_workers)
        self._spread(ready, may_move=True)
        with self._loading:
            self.pool.resize(n_workers)
        return len(ready)

    def _spread(self, ready: list[int], may_move: bool) -> None:
        most, load, homeless = -(-len(self.workers) // len(ready)), Counter[int](), []
        for shard, worker in enumerate(self.workers):
            if worker == NOBODY or (may_move and (worker not in ready or load[worker] >= most)):
                homeless.append(shard)
            else:
                load[worker] += 1
        sent: deque[tuple[int, int, Future]] = deque()
        for shard in homeless:
            worker = min(ready, key=load.__getitem__)
            load[worker] += 1
            future = self.pool.submit(worker, "hold", self.key, shard, *self.arguments(shard))
            sent.append((shard, worker, future))
            if len(sent) > 4 * len(ready):  # enough to keep them busy, and few in memory
                self._switch(*sent.popleft())
        while sent:
            self._switch(*sent.popleft())

    def _switch(self, shard: int, worker: int, loaded: Future) -> None:
        """The old worker lets go only after the new one holds it, so queries never wait."""
        with suppress(WorkerLostError):
            loaded.result()
            with self._changing:
                before, self.workers[shard] = self.workers[shard], worker
            if before not in (worker, NOBODY):
                self.pool.submit(before, "drop", self.key, [shard])


def release(pool: Pool, key: str) -> None:
    """Free the shards, on workers that others may share, and give up the pool."""
    if pool.usable():
        with suppress(RuntimeError):  # no new thread starts while the interpreter exits
            for worker in range(len(pool)):
                pool.submit(worker, "drop", key)
    pool.close()
