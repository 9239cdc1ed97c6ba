"""Nodes that have been given notice, as spot nodes are before they go."""

import time
from functools import lru_cache

from raykern.parallel.ray import private
from raykern.parallel.ray.connection import on_cluster, session

FRESH_SECONDS = 1  # a notice is of half a minute or more, and no query should pay for a look


def draining_nodes() -> frozenset[str]:
    return _look(session(), time.monotonic() // FRESH_SECONDS)[0]


def draining_actors() -> frozenset[str]:
    """Their names."""
    return _look(session(), time.monotonic() // FRESH_SECONDS)[1]


@lru_cache(maxsize=1)
def _look(session: object, tick: float) -> tuple[frozenset[str], frozenset[str]]:
    return on_cluster(private.draining) if session else (frozenset(), frozenset())
