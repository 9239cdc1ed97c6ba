"""Say, once, that Numba is compiling: that makes a first run slow, and no later one."""

import logging
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event


@cache
def announce() -> None:
    logging.getLogger("raykern").warning(
        "raykern is compiling its loops. That takes up to a minute; later runs reuse them."
    )


def announce_unless_cached(function: Any) -> None:
    """For a compiled function that other processes will call, where nobody would hear them."""
    code = function.py_func
    name = f"{Path(code.__code__.co_filename).stem}.{code.__name__}-*.nbi"
    if not any(Path(function.stats.cache_path).glob(name)):
        announce()


class _Listener(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("raykern."):
            announce()

    def on_end(self, ended: Any) -> None:
        """Numba requires it."""


def listen() -> None:
    event.register("numba:compile", _Listener())
