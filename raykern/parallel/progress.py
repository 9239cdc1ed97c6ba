"""Progress of long work, for whoever listens on the calling thread."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Called with a stage's name, the steps done, and their total if known. It may raise to cancel.
Listener = Callable[[str, int, int | None], None]
_listener: ContextVar[Listener | None] = ContextVar("progress", default=None)


def report(stage: str, done: int = 0, total: int | None = None) -> None:
    if (listener := _listener.get()) is not None:
        listener(stage, done, total)


@contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    previous = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(previous)
