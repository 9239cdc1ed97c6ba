"""A reference cloud that stays on the workers, and the batches that are moved onto it there."""

import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from raykern.kernels.base import Kernel
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.transport.exact import ExactMatching, ExactPlan, exact_matching, exact_plan
from raykern.transport.instance import Instance
from raykern.transport.planner import Moved
from raykern.transport.problem import Reference


@dataclass(frozen=True)
class Resident:
    kernel: Kernel | None
    Y: np.ndarray
    b: np.ndarray
    reference: Reference

    @staticmethod
    def of(kernel: Kernel | None, Y: np.ndarray, b: np.ndarray) -> "Resident":
        return Resident(kernel, Y, b, Reference.of(Y, b))

    def instance(self, X: np.ndarray, a: np.ndarray) -> Instance:
        return Instance(self.kernel, X, self.Y, a, self.b)

    def plan(self, X: np.ndarray, a: np.ndarray) -> tuple[ExactPlan, Moved]:
        exact = exact_plan(instance := self.instance(X, a), reference=self.reference)
        return exact, Moved.of(instance, exact.plan)

    def match(self, X: np.ndarray) -> ExactMatching:
        """For a reference of equal weights."""
        return exact_matching(self.kernel, X, self.Y, reference=self.reference)


class _Lease(NamedTuple):
    pool: Pool
    sent: object  # the stand-in for the reference
    n_tasks: int  # that the pool was sized for


class HostedReference:
    """Workers start on first use. One that comes back from a loss fetches the reference again."""

    def __init__(self, resident: Resident, backend: Backend):
        self.resident, self.backend = resident, backend
        self._lease: _Lease | None = None
        self._lock, self._held = threading.Lock(), ExitStack()
        weakref.finalize(self, self._held.close).atexit = False  # workers end with the process

    def map(self, method: Callable[..., Any], batches: Sequence[tuple]) -> list[Any]:
        """`method(resident, *batch)` for each batch, on whichever worker is free."""
        pool, sent, _ = self._leased(max(len(batches), 1))
        calls = [(sent, *batch) for batch in batches]
        return list(map_in_order(pool, method, len(calls), calls.__getitem__, "Planning"))

    def close(self) -> None:
        with self._lock:
            self._held.close()
            self._lease, self.backend = None, Backend("local")

    def _leased(self, n_tasks: int) -> _Lease:
        """A pool that is outgrown stays open, since another thread may be using it."""
        with self._lock:
            lease = self._lease
            if lease is None or not lease.pool.usable() or n_tasks >= 2 * lease.n_tasks:
                pool = self._held.enter_context(closing(self.backend.open_pool(n_tasks)))
                sent = (broadcast := ExitStack()).enter_context(pool.broadcast(self.resident))
                self._held.callback(lambda: broadcast.close() if pool.usable() else None)
                lease = self._lease = _Lease(pool, sent, n_tasks)
            return lease
