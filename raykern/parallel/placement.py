"""Which worker holds each cluster, and how clusters get there."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress

from raykern.multiscale.model import Part, portable
from raykern.parallel.pool import Pool, WorkerLostError
from raykern.parallel.schedule import ATTEMPTS, gave_up, ready_workers


def group_by_worker(workers: dict[int, int], clusters: Iterable[int]) -> dict[int, list[int]]:
    """Clusters that no worker holds come under −1."""
    by_worker = defaultdict(list)
    for cluster in clusters:
        by_worker[workers.get(cluster, -1)].append(cluster)
    return by_worker


class Placement:
    """Clusters go to a worker when first needed, and to another if that one is lost."""

    def __init__(self, pool: Pool, token: str, parts: Callable[[], tuple[Part, ...]]):
        self._pool, self._token, self._parts = pool, token, parts
        self.workers: dict[int, int] = {}
        self._loading, self._changing = threading.Lock(), threading.Lock()

    def group(self, clusters: Iterable[int]) -> dict[int, list[int]]:
        """The clusters by worker, after loading any that no worker holds."""
        clusters = list(clusters)
        for _ in range(ATTEMPTS + 1):
            by_worker = group_by_worker(self.workers, clusters)
            if -1 not in by_worker:
                return by_worker
            with self._loading:
                if len(self.workers) < len(self._parts()):
                    self._spread(ready_workers(self._pool), may_move=False)
        raise gave_up(f"Cluster {by_worker[-1][0]}")

    def lost(self, worker: int, asked: list[int]) -> bool:
        """A call about these clusters failed. Unless one had moved, the worker holds nothing."""
        with self._changing:
            emptied = all(self.workers.get(cluster) == worker for cluster in asked)
            if emptied:
                self.workers = {j: at for j, at in self.workers.items() if at != worker}
            return emptied

    def resize(self, n_workers: int) -> int:
        """Move as few clusters as will even them out. Returns how many workers were ready."""
        with self._loading:
            self._pool.resize(max(n_workers, len(self._pool)))
        ready = ready_workers(self._pool, n_workers)
        self._spread(ready, may_move=True)
        with self._loading:
            self._pool.resize(n_workers)
        return len(ready)

    def _spread(self, ready: list[int], may_move: bool) -> None:
        most, load, homeless = -(-len(self._parts()) // len(ready)), Counter[int](), []
        for cluster in range(len(self._parts())):
            worker = self.workers.get(cluster)
            if worker is None or (may_move and (worker not in ready or load[worker] >= most)):
                homeless.append(cluster)
            else:
                load[worker] += 1
        sent: deque[tuple[int, int, Future]] = deque()
        for cluster in homeless:
            worker = min(ready, key=load.__getitem__)
            load[worker] += 1
            part = portable(self._parts()[cluster])
            future = self._pool.submit(worker, "hold", self._token, cluster, part)
            sent.append((cluster, worker, future))
            if len(sent) > 4 * len(ready):
                self._switch(*sent.popleft())
        while sent:
            self._switch(*sent.popleft())

    def _switch(self, cluster: int, worker: int, loaded: Future) -> None:
        """The old worker lets go only after the new one holds it, so queries never wait."""
        with suppress(WorkerLostError):
            loaded.result()
            with self._changing:
                before, self.workers[cluster] = self.workers.get(cluster, worker), worker
            if before != worker:
                self._pool.submit(before, "drop", self._token, [cluster])
