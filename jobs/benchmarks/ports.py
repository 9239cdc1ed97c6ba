"""Ports for servers that start beside other Rays."""

import secrets
import socket
from contextlib import suppress


def free_port() -> int:
    """Above Ray's own ports, and below those that the system hands out: a server takes seconds to
    start, and another Ray's process could get one of those meanwhile."""
    while True:
        port = 20_000 + secrets.randbelow(12_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
