"""Ends an embedded Ray's processes and removes its files, however its owner ends.

Ray's own clean-up leaves its agents behind for a minute or more when the owner is killed.
Run as a script: watchdog.py HOME OWNER_PID RAY_PID...
"""

import itertools
import shutil
import signal
import sys
import threading
from contextlib import suppress

import psutil

# A scan reads every process of the machine, so once Ray has started its agents, scans are rare.
START_SECONDS, SCAN_SECONDS = 15, 10


def _alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _with_descendants(family: set[psutil.Process]) -> set[psutil.Process]:
    living = set(filter(_alive, family))
    parents = {process.pid for process in living}
    return living | {p for p in psutil.process_iter(["ppid"]) if p.info["ppid"] in parents}


def watch(home: str, owner_pid: int, ray_pids: list[int]) -> None:
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    everyone = {process.pid: process for process in psutil.process_iter()}
    family = _with_descendants({everyone[pid] for pid in ray_pids if pid in everyone})
    print(flush=True)  # the owner may now stop us with SIGTERM
    for second in itertools.count():
        if not (family and owner_pid in everyone and _alive(everyone[owner_pid])) or stop.wait(1):
            break
        if second < START_SECONDS or second % SCAN_SECONDS == 0:
            family = _with_descendants(family)
    for process in _with_descendants(family):
        with suppress(psutil.Error):
            process.kill()
    for _ in range(100):
        if any(map(_alive, family)):
            threading.Event().wait(0.05)
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    watch(sys.argv[1], int(sys.argv[2]), [int(pid) for pid in sys.argv[3:]])
