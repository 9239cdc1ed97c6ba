"""Results on standard output; notes and progress on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from raykern.files.writing import printable
from raykern.parallel.progress import Listener, reporting_to


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def show(facts: dict[str, Any]) -> None:
    """One `name: value` line for each fact."""
    for name, fact in facts.items():
        text = f"{fact:.6g}" if isinstance(fact, float) else fact
        print(printable(f"{name}: {text}"), flush=True)


@contextmanager
def progress_bar() -> Iterator[None]:
    """A bar on a terminal. A log gets a line for each stage instead, once the work is long."""
    if not sys.stderr.isatty():
        with reporting_to(_progress_lines()):
            yield
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        stages: dict[str, Any] = {}

        def update(stage: str, done: int, total: int | None) -> None:
            if stage not in stages:
                for earlier in stages.values():
                    bar.remove_task(earlier)
                stages.clear()
                stages[stage] = bar.add_task(stage, total=total)
            bar.update(stages[stage], completed=done, total=total)

        with reporting_to(update):
            yield


def _progress_lines() -> Listener:
    due = time.monotonic() + 5

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 10
            note(f"{stage}: {done:,} of {total:,}" if total else f"{stage}...")

    return update
