"""Progress, as a terminal, a notebook or a log can best show it."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from html import escape

from raykern.parallel.progress import Listener, reporting_to

FIRST_LINE_SECONDS, LINE_SECONDS = 5, 10  # in a log
REDRAW_SECONDS = 0.2  # in a notebook, where each is a message to the browser


@contextmanager
def progress_bar(every_stage: bool = False) -> Iterator[None]:
    """A bar while the work lasts. A log gets lines once the work is long, or for `every_stage`."""
    with _display(every_stage) as listener, reporting_to(listener):
        yield


def _display(every_stage: bool) -> AbstractContextManager[Listener]:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _in_a_notebook()
    return _on_a_terminal() if sys.stderr.isatty() else _in_a_log(every_stage)


@contextmanager
def _on_a_terminal() -> Iterator[Listener]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:3], TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:

        def update(stage: str, done: int, total: int | None) -> None:
            if [task.description for task in bar.tasks] != [stage]:
                for earlier in bar.task_ids:  # a task that is reset cannot forget its total
                    bar.remove_task(earlier)
                bar.add_task(stage, total=total)
            bar.update(bar.task_ids[0], completed=done, total=total)

        yield update


@contextmanager
def _in_a_notebook() -> Iterator[Listener]:
    """Plain HTML, since Rich would need the widgets extension."""
    from IPython.display import display

    nothing = {"text/plain": "", "text/html": ""}
    shown, last_stage, due = display(nothing, raw=True, display_id=True), "", 0.0

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal last_stage, due
        if stage != last_stage or time.monotonic() >= due:
            last_stage, due = stage, time.monotonic() + REDRAW_SECONDS
            text, filled = _line(stage, done, total), f' value="{done}" max="{total}"' * bool(total)
            html = f"<progress{filled}></progress> {escape(text)}"
            shown.update({"text/plain": text, "text/html": html}, raw=True)

    try:
        yield update
    finally:
        shown.update(nothing, raw=True)


@contextmanager
def _in_a_log(every_stage: bool) -> Iterator[Listener]:
    """Plain lines, since off a terminal Rich draws nothing until the work has ended."""
    due, seen = time.monotonic() + FIRST_LINE_SECONDS, set()

    def update(stage: str, done: int, total: int | None) -> None:
        nonlocal due
        if time.monotonic() >= due or (every_stage and stage not in seen):
            due = time.monotonic() + LINE_SECONDS
            seen.add(stage)
            print(_line(stage, done, total), file=sys.stderr, flush=True)

    yield update


def _line(stage: str, done: int, total: int | None) -> str:
    return f"{stage}: {done:,} of {total:,}" if total else f"{stage}..."
