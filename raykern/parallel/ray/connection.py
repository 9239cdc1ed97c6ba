"""This process's connection to Ray, which may be through Ray Client."""

from collections.abc import Callable

import ray

from raykern.parallel.pool import Result
from raykern.parallel.ray import private


def session() -> object:
    """Tells one connection to Ray from the next."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return private.client_id() or (context.gcs_address, context.get_job_id(), context.get_node_id())


def on_cluster(function: Callable[[], Result]) -> Result:
    """Under Ray Client, only a task can read the cluster's own state."""
    return _as_task(function) if private.client_id() else function()


def on_head(function: Callable[[], Result]) -> Result:
    here = ray.get_runtime_context().get_node_id()
    offer = next(node["Resources"] for node in ray.nodes() if node["NodeID"] == here)
    return on_cluster(function) if private.ON_THE_HEAD.keys() & offer else _as_task(function)


def _as_task(function: Callable[[], Result]) -> Result:
    return ray.get(_call.remote(function))


@ray.remote(num_cpus=0, resources=private.ON_THE_HEAD)
def _call(function: Callable[[], Result]) -> Result:
    return function()
