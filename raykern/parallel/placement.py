"""Which worker holds each shard of some state, and calls that go to the holders.

The worker class has `hold(key, shards, *arguments)` and `drop(key, shards)`. Its other methods
raise `NotHeldError` for a shard that it lacks.
"""

import math
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from raykern.parallel.pool import Pool, WorkerLostError
from raykern.parallel.schedule import ATTEMPTS, gave_up, greeted, ready_workers, staying

NOBODY = -1
UNEVEN = 0.1  # below the mean load, at which shards move to a worker; a move loses what is cached
LOOK_SECONDS = 0.25  # between two looks for late workers, which would slow small queries
LONGEST_RUN = 64  # of shards in one call, which then costs far more than making it


class NotHeldError(LookupError):
    """The worker does not hold a shard: it was restarted, or the shard has moved."""


class Placement:
    """Shards go to a worker when first needed, and to another if that one goes or comes late."""

    def __init__(
        self, pool: Pool, key: str, workers: list[int], arguments: Callable[[list[int]], tuple]
    ):
        """`workers` has each shard's holder, or NOBODY. `arguments(shards)` are those of `hold`."""
        self.pool, self.key, self.workers, self.arguments = pool, key, workers, arguments
        self._loading, self._changing = threading.Lock(), threading.Lock()
        self._ready: set[int] = set()  # workers that have answered since they were last lost
        self._awaited: dict[Future, int] = {}
        self._looked_at = -math.inf
        self._has_waited = False  # for all the workers that have room, since the last loss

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
        self.welcome()
        for _ in range(ATTEMPTS + 1):
            by_worker = defaultdict(list)
            for shard in shards:
                by_worker[self.workers[shard]].append(shard)
            if NOBODY not in by_worker:
                return by_worker
            self.load(by_worker[NOBODY])
        raise gave_up(f"Part {by_worker[NOBODY][0]} of the model")

    def load(self, shards: list[int]) -> None:
        with self._loading:
            if not (homeless := [shard for shard in shards if self.workers[shard] == NOBODY]):
                return
            if not (self._has_waited and (ready := sorted(self._ready))):
                ready = ready_workers(self.pool)
                self._ready, self._has_waited = set(ready), True
            self._send(homeless, sorted(staying(self.pool, set(ready))))

    def welcome(self) -> None:
        """Give their share to workers that have come since the shards were dealt, and empty those
        that are leaving."""
        if not self.pool.is_elastic or time.monotonic() - self._looked_at < LOOK_SECONDS:
            return
        if self._loading.acquire(blocking=False):  # other threads' queries go on meanwhile
            try:
                self._looked_at, leaving = time.monotonic(), self.pool.leaving()
                some_have_come = self._some_have_come(leaving)
                if ready := sorted(self._ready):
                    if leaving:
                        self._send([j for j, at in enumerate(self.workers) if at in leaving], ready)
                    if some_have_come:
                        self._even_out(ready)
            finally:
                self._loading.release()

    def _even_out(self, ready: list[int]) -> None:
        load = Counter(worker for worker in self.workers if worker != NOBODY)
        even = load.total() / len({*ready, *load})
        if min(load[worker] for worker in ready) < (1 - UNEVEN) * even - 0.5:
            self._send(self._beyond(dict.fromkeys(load, math.ceil(even))), ready)

    def _some_have_come(self, leaving: set[int]) -> bool:
        """One that is leaving counts as absent, since it may come back from another node."""
        absent = set(range(len(self.pool))) - self._ready - leaving - set(self._awaited.values())
        self._awaited |= greeted(self.pool, absent)
        ended = {call: self._awaited.pop(call) for call in list(self._awaited) if call.done()}
        come = {worker for call, worker in ended.items() if not call.exception()}
        self._ready = (self._ready | come) - leaving
        return bool(come)

    def lost(self, worker: int, asked: list[int]) -> bool:
        """A call about these shards failed. Unless one had moved, the worker holds nothing."""
        with self._changing:
            emptied = all(self.workers[shard] == worker for shard in asked)
            if emptied:
                self.workers = [NOBODY if at == worker else at for at in self.workers]
                self._doubt(worker)
            return emptied

    def _doubt(self, worker: int) -> None:
        self._ready, self._has_waited = self._ready - {worker}, False

    def resize(self, n_workers: int) -> int:
        """Move as few shards as will even them out. Returns how many workers were ready."""
        with self._loading:
            self.pool.resize(max(n_workers, len(self.pool)))
        ready = ready_workers(self.pool, n_workers)
        with self._loading:
            self._ready, self._awaited, self._has_waited = set(ready), {}, True
            unloaded = [shard for shard, worker in enumerate(self.workers) if worker == NOBODY]
            most = math.ceil(len(self.workers) / len(ready))
            self._send(unloaded + self._beyond(dict.fromkeys(ready, most)), ready)
            self.pool.resize(n_workers)
        return len(ready)

    def _beyond(self, quotas: dict[int, int]) -> list[int]:
        """The shards that workers hold beyond their quotas. One that has no quota keeps none."""
        seen, surplus = Counter[int](), []
        for shard, worker in enumerate(self.workers):
            seen[worker] += 1
            if worker != NOBODY and seen[worker] > quotas.get(worker, 0):
                surplus.append(shard)
        return surplus

    def _send(self, shards: list[int], ready: list[int]) -> None:
        """Each run to the worker that holds the fewest. Runs shrink, so that loads end even."""
        load = Counter(self.workers) - Counter(self.workers[shard] for shard in shards)
        sent: deque[tuple[list[int], int, Future]] = deque()
        start = 0
        while start < len(shards):
            length = min(max((len(shards) - start) // (4 * len(ready)), 1), LONGEST_RUN)
            worker, run = min(ready, key=load.__getitem__), shards[start : start + length]
            start += length
            load[worker] += length
            if run := [shard for shard in run if self.workers[shard] != worker]:
                future = self.pool.submit(worker, "hold", self.key, run, *self.arguments(run))
                sent.append((run, worker, future))
            if len(sent) > 2 * len(ready):  # enough to keep them busy, and few in memory
                self._switch(*sent.popleft())
        while sent:
            self._switch(*sent.popleft())

    def _switch(self, shards: list[int], worker: int, loaded: Future) -> None:
        """The old worker lets go only after the new one holds them, so queries never wait."""
        try:
            loaded.result()
        except WorkerLostError:
            return self._doubt(worker)
        before = defaultdict(list)
        with self._changing:
            for shard in shards:
                before[self.workers[shard]].append(shard)
                self.workers[shard] = worker
        for earlier in before.keys() - {worker, NOBODY}:
            self.pool.submit(earlier, "drop", self.key, before[earlier])


def release(pool: Pool, key: str) -> None:
    """Free the shards, on workers that others may share, and give up the pool."""
    if pool.usable():
        with suppress(RuntimeError):  # no new thread starts while the interpreter exits
            for worker in range(len(pool)):
                pool.submit(worker, "drop", key)
    pool.close()
