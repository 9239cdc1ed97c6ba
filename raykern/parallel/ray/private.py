"""All that raykern needs of Ray beyond its public API, and the versions on which that is tested.

On a newer Ray, a call that fails here gives the answer with which it is safe to go on.
"""

import json
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, TypeVar

import psutil
import ray

OLDEST, NEWEST = (2, 58), (2, 61)
ON_THE_HEAD = {"node:__internal_head__": 0.001}  # a resource that Ray gives the head alone
Function = TypeVar("Function", bound=Callable[..., Any])


def version() -> tuple[int, ...]:
    return tuple(map(int, ray.__version__.split(".")[:2]))


def is_tested() -> bool:
    return OLDEST <= version() <= NEWEST


def _tested() -> str:
    return "Ray {}.{} to {}.{}".format(*OLDEST, *NEWEST)


def check_version() -> None:
    if version() < OLDEST:
        raise RuntimeError(f"raykern needs {_tested()}, and this is Ray {ray.__version__}.")
    if version() > NEWEST:
        warnings.warn(
            f"raykern is tested on {_tested()}, and this is Ray {ray.__version__}. It may not "
            "notice an autoscaler or a draining node.",
            stacklevel=1,
        )


def _if_untested(answer: object) -> Callable[[Function], Function]:
    def decorate(function: Any) -> Any:
        @wraps(function)
        def guarded(*arguments: object) -> object:
            try:
                return function(*arguments)
            except Exception:
                if version() <= NEWEST:
                    raise
                return answer

        return guarded

    return decorate


def heed_private_settings() -> None:
    """Even if Ray was imported or used before they were set. Nothing says that an untested Ray
    would obey them, so none may start."""
    if not is_tested():
        raise RuntimeError(
            f"raykern can keep only {_tested()} off the network, so it will not start Ray "
            f"{ray.__version__}. Install 'ray=={NEWEST[0]}.{NEWEST[1]}.*', start a Ray yourself "
            "and set RAY_ADDRESS, or use backend='local'."
        )
    from ray._private import ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


@_if_untested(False)
def is_worker() -> bool:
    return ray.get_runtime_context().worker.mode == ray.WORKER_MODE


@_if_untested(False)
def started_here() -> bool:
    """Whether this process started the head."""
    node = ray._private.worker._global_node
    return node is not None and node.is_head()


@_if_untested(None)
def client_id() -> str | None:
    """Of this process's connection through Ray Client, if it has one."""
    if not ray.util.client.ray.is_connected():
        return None
    return ray.util.client.ray.get_context().client_worker._client_id


@_if_untested(nullcontext())
def staying_connected() -> AbstractContextManager:
    """A call that came just after `ray.shutdown` would start a new Ray."""
    return ray._private.worker._connect_or_shutdown_lock


@_if_untested((frozenset(), frozenset()))
def draining() -> tuple[frozenset[str], frozenset[str]]:
    """The ids of the nodes that have been given notice, and the names of the actors on them."""
    state = ray._private.state.state
    nodes = frozenset(state.get_draining_nodes())
    actors = state.actor_table(None, actor_state_name="ALIVE").values() if nodes else ()
    return nodes, frozenset(a["Name"] for a in actors if a["Address"]["NodeID"] in nodes)


@_if_untested(False)
def has_second_autoscaler() -> bool:
    """That of `ray up` and KubeRay."""
    from ray.autoscaler.v2.utils import is_autoscaler_v2

    return is_autoscaler_v2()


@_if_untested((False, ""))
def second_autoscaler() -> tuple[bool, str]:
    """Whether it is launching a node, and the provider's word on a launch that failed."""
    from ray.autoscaler.v2.sdk import get_cluster_status

    status = get_cluster_status(ray.get_runtime_context().gcs_address)
    failure = next((launch.details for launch in status.failed_launches if launch.details), "")
    return bool(status.pending_launches or status.pending_nodes), failure


@_if_untested(False)
def monitor_only_reports() -> bool:
    """On the head. One that was given no autoscaling config still runs the autoscaler, with a
    provider that can start nothing. KubeRay's real autoscaler is in a container of its own."""
    port = ray.get_runtime_context().gcs_address.rpartition(":")[2]
    for process in psutil.process_iter(["cmdline"]):
        words = process.info["cmdline"] or ()
        options = dict(word.partition("=")[::2] for word in words)
        is_ours = options.get("--gcs-address", "").endswith(f":{port}")
        if is_ours and any(word.endswith("/autoscaler/v2/monitor.py") for word in words):
            return "--autoscaling-config" not in options
    return False


@_if_untested((False, False))
def first_autoscaler() -> tuple[bool, bool]:
    """Whether it manages some node, and whether it is launching one. It reports on a cluster that
    it does not manage too, whose kinds of node it names by id."""
    from ray.experimental import internal_kv

    status = json.loads(internal_kv._internal_kv_get("__autoscaling_status") or "{}")
    report = status.get("autoscaler_report") or {}
    kinds = {*(report.get("active_nodes") or ()), *(report.get("idle_nodes") or ())}
    launching = bool(report.get("pending_nodes") or report.get("pending_launches"))
    return bool(kinds - {f"node_{node['NodeID']}" for node in ray.nodes()}), launching


def running_serve() -> Any:
    """Serve's client, or None. It alone tells the address, on which a model's safety depends."""
    from ray.serve import context

    return context._get_global_client(raise_if_no_controller_running=False)


def surge_options() -> dict[str, int]:
    """For a deployment whose new replicas start before the old ones stop, where Serve can."""
    return {"max_surge_percent": 100} if version() >= (2, 60) else {}
