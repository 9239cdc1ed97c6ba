"""Which of Ray's processes do the work."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import psutil

from raykern.parallel.backend import Backend
from raykern.parallel.pool import Host


def _role_of(process: psutil.Process) -> str:
    if process.pid == os.getpid():
        return "driver"
    name = process.name()
    return "workers" if "WorkerAct" in name else "coordinator" if "Coordinat" in name else "rest"


def _cpu(process: psutil.Process) -> float:
    if process.pid == os.getpid():
        return time.process_time()  # psutil counts in ticks, of which a small run may take none
    with suppress(psutil.Error):
        return sum(process.cpu_times()[:2])
    return 0.0


@contextmanager
def cpu_times() -> Iterator[dict[str, float]]:
    """Seconds of the "driver", "coordinator", "workers" and the "rest" of Ray, which must exist."""
    me, seconds = psutil.Process(), defaultdict[str, float](float)
    start = {p: (_role_of(p), _cpu(p)) for p in (me, *me.children(recursive=True))}
    yield seconds
    for process, (role, before) in start.items():
        seconds[role] += max(_cpu(process) - before, 0)


@dataclass
class Outside:
    seconds: float = 0.0


@contextmanager
def outside_the_workers() -> Iterator[Outside]:
    """The time in which no worker is inside a task."""

    def spans() -> list[tuple[float, float]]:
        each = [pool.submit(worker, _spans_so_far) for worker in range(len(pool))]
        return sorted(span for call in each for span in call.result())

    with closing(Backend("ray").open_pool(psutil.cpu_count())) as pool:
        spans()
        outside, reached = Outside(), time.time()
        yield outside
        end = time.time()
        for start, stop in [*spans(), (end, end)]:
            outside.seconds += max(min(start, end) - reached, 0)
            reached = max(reached, stop)


def _spans_so_far() -> list[tuple[float, float]]:
    return list(_recorded())


@cache
def _recorded() -> list[tuple[float, float]]:
    """From now on, when each of this worker's tasks began and ended."""
    spans, call = [], Host.call

    def timed(*arguments: Any) -> Any:
        start = time.time()
        try:
            return call(*arguments)
        finally:
            spans.append((start, time.time()))

    Host.call = timed  # type: ignore[method-assign, assignment]
    return spans
