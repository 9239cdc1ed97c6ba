"""Which of Ray's processes do the work."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import psutil

STEP_SECONDS = 0.05  # five of the kernel's ticks


@dataclass
class Work:
    """CPU seconds of the "driver", "coordinator", "workers" and the "rest" of Ray, and the
    seconds on the clock during which no worker computed."""

    cpu: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    outside: float = 0.0


def role_of(process: psutil.Process) -> str:
    if process.pid == psutil.Process().pid:
        return "driver"
    name = process.name()
    return "workers" if "WorkerAct" in name else "coordinator" if "Coordinat" in name else "rest"


def _cpu(process: psutil.Process) -> float:
    with suppress(psutil.Error):
        return sum(process.cpu_times()[:2])
    return 0.0


@contextmanager
def work_done() -> Iterator[Work]:
    """By processes that exist. A step is outside the workers if none computed for half of it."""
    me, work, done = psutil.Process(), Work(), threading.Event()
    roles = {process: role_of(process) for process in (me, *me.children(recursive=True))}
    workers = [process for process, role in roles.items() if role == "workers"]

    def watch() -> None:
        since, before = time.perf_counter(), list(map(_cpu, workers))
        while not done.wait(STEP_SECONDS):
            now, after = time.perf_counter(), list(map(_cpu, workers))
            busiest = max(b - a for a, b in zip(before, after))
            work.outside += (now - since) * (busiest < (now - since) / 2)
            since, before = now, after
        work.cpu["driver"] -= time.thread_time()

    start, thread = {process: _cpu(process) for process in roles}, threading.Thread(target=watch)
    thread.start()
    try:
        yield work
    finally:
        done.set()
        thread.join()
        for process, role in roles.items():
            work.cpu[role] += max(_cpu(process) - start[process], 0)
