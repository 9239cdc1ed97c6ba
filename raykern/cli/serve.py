"""`raykern serve`."""

import threading
import time
from collections.abc import Iterator
from typing import Annotated

from typer import Option

from raykern.cli import options as shared

NOTICE_SECONDS = 5  # of answering while not ready, in which a load balancer sends callers elsewhere


def serve(
    model: shared.ModelFolder,
    name: Annotated[
        str | None, Option(help="The model's name in URLs. By default, the folder's.")
    ] = None,
    host: Annotated[
        str,
        Option(help="Where to listen. Beyond this machine, set RAYKERN_API_KEY or give --no-auth."),
    ] = "127.0.0.1",
    port: Annotated[int, Option(help="The port to listen on.")] = 8000,
    no_auth: Annotated[bool, Option("--no-auth", help="Allow any --host without a key.")] = False,
    backend: Annotated[
        str, Option(help="ray, or local to hold the model in each replica.")
    ] = "ray",
    n_workers: shared.Workers = None,
    device: shared.Device = "cpu",
    min_replicas: Annotated[int, Option(help="The fewest processes that take requests.")] = 1,
    max_replicas: Annotated[
        int | None, Option(help="The most such processes, by default 4.")
    ] = None,
    max_rows: Annotated[int, Option(help="The most rows in one request.")] = 10_000,
    max_body_mb: Annotated[int, Option(help="The most megabytes in one request.")] = 32,
    max_body_seconds: Annotated[
        int, Option(help="The most seconds that a request may take to arrive.")
    ] = 30,
    max_queue: Annotated[int, Option(help="The most requests that one process has open.")] = 256,
) -> None:
    """Serve a model over HTTP until stopped. Saving over MODEL swaps in the new version."""
    arguments = dict(locals())
    import signal

    from raykern.cli.terminal import note
    from raykern.serving.server import metrics_url, serving
    from raykern.serving.settings import Settings

    del arguments["host"], arguments["port"]
    settings, received = Settings.checked(arguments), list[int]()
    note("Starting Ray Serve.")
    with serving(settings, host, port, with_console=True) as server:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda number, _: received.append(number))
        threading.Thread(target=_relay, args=[server.lines()], daemon=True).start()
        note(f"Metrics are at {metrics_url()}, behind RAY_AUTH_TOKEN.")
        note(f"Serving {server.url}; Ctrl-C stops.")
        while not received:
            time.sleep(0.25)
        server.fail_readiness()
        note("Stopping. Readiness now fails, and open requests will finish.")
        if received == [signal.SIGTERM]:
            time.sleep(NOTICE_SECONDS)


def _relay(lines: Iterator[str]) -> None:
    from raykern.cli.terminal import note

    for line in lines:
        note(line)
