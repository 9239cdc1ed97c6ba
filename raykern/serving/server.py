"""Run the application from this process, on an embedded Ray or an existing cluster."""

import logging
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from raykern.parallel.backend import Backend
from raykern.parallel.ray.embedded import connect
from raykern.serving.settings import Settings, key_digest, require_protection


@dataclass(frozen=True)
class Server:
    url: str  # the model's
    console: Any  # the actor, if one was asked for

    def lines(self) -> Iterator[str]:
        """What the server has to say, as it comes, until the console ends."""
        import ray

        with suppress(ray.exceptions.RayError):
            while True:
                yield self.console.next_line.remote().future().result()

    def fail_readiness(self) -> None:
        import ray

        with suppress(ray.exceptions.RayError):
            ray.get(self.console.stop.remote(), timeout=5)


@contextmanager
def serving(
    settings: Settings, host: str, port: int, with_console: bool = False
) -> Iterator[Server]:
    """Serve for the length of the block. Port 0 is any free one."""
    require_protection(host, key_digest(), settings.no_auth)
    if not 0 <= port < 65536:
        raise ValueError(f"The port must be from 0 to 65535; got {port}.")
    is_any_port = not port
    if not Backend().uses_ray() or is_any_port:
        port = free_port(host, port)
    connect()
    from ray import serve

    from raykern.parallel.ray.capacity import Capacity
    from raykern.parallel.ray.private import running_serve
    from raykern.serving.journal import open_console
    from raykern.serving.replica import application

    logging.getLogger("ray.serve").setLevel(logging.WARNING)
    running = running_serve()
    if running is None:
        http_options = {"host": host, "port": port}
        serve.start(http_options=http_options, logging_config={"log_level": "ERROR"})
    else:  # one Serve has one address
        theirs = running.http_config
        require_protection(theirs.host, key_digest(), settings.no_auth)
        if theirs.host != host or not (is_any_port or theirs.port == port):
            warnings.warn(
                f"This cluster's Serve already listens on {theirs.host}, port {theirs.port}, so "
                f"the model is served there, and not on {host}, port {port}.",
                stacklevel=3,
            )
        host, port = theirs.host, theirs.port
    name = f"raykern-{settings.name}"
    if running is not None and (taken := _application_at_root(running)):
        raise ValueError(
            f"This cluster's Serve already has the application {taken!r} at the route /. "
            "Deploy further models from a config, each with its own route_prefix."
        )
    console = open_console(name) if with_console else None
    try:
        serve.run(application(settings), name=name, route_prefix="/")
        address = f"[{host}]" if ":" in host else host
        yield Server(f"http://{address}:{port}/v1/models/{settings.name}", console)
    finally:
        serve.delete(name)
        ours_alone = Capacity.of("CPU").fixed  # such a Ray ends with this process anyway
        if running is None and not ours_alone and not serve.status().applications:
            serve.shutdown()


def _application_at_root(client: Any) -> str | None:
    applications = client.get_serve_details()["applications"]
    return next((name for name, app in applications.items() if app["route_prefix"] == "/"), None)


def metrics_url() -> str:
    """Ray's Prometheus endpoint on this node."""
    import ray

    here = ray.get_runtime_context().get_node_id()
    node = next(node for node in ray.nodes() if node["NodeID"] == here)
    return f"http://{node['NodeManagerAddress']}:{node['MetricsExportPort']}/metrics"


def free_port(host: str, port: int) -> int:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with socket.create_server((host, port), family=family) as probe:
            return probe.getsockname()[1]
    except OSError as error:
        raise ValueError(f"Cannot listen on {host}, port {port}: {error.strerror}") from None
