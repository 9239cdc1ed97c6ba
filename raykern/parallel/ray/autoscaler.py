"""What either version of Ray's autoscaler tells a driver. Neither tells its limits."""

import json
from dataclasses import dataclass

import ray
from ray.autoscaler.v2.sdk import get_cluster_status
from ray.autoscaler.v2.utils import is_autoscaler_v2
from ray.experimental import internal_kv


@dataclass(frozen=True)
class Autoscaler:
    is_present: bool = False
    is_launching: bool = False
    failure: str = ""  # the provider's word on a launch that failed

    @staticmethod
    def now() -> "Autoscaler":
        return _second() if is_autoscaler_v2() else _first()


def _second() -> Autoscaler:
    """That of `ray up` and KubeRay."""
    status = get_cluster_status(ray.get_runtime_context().gcs_address)
    failure = next((launch.details for launch in status.failed_launches if launch.details), "")
    return Autoscaler(True, bool(status.pending_launches or status.pending_nodes), failure)


def _first() -> Autoscaler:
    """It reports on a cluster that it does not manage too, whose kinds of node it names by id."""
    status = json.loads(internal_kv._internal_kv_get("__autoscaling_status") or "{}")
    report = status.get("autoscaler_report") or {}
    unmanaged = {f"node_{node['NodeID']}" for node in ray.nodes()}
    kinds = {*(report.get("active_nodes") or ()), *(report.get("idle_nodes") or ())}
    launching = bool(report.get("pending_nodes") or report.get("pending_launches"))
    return Autoscaler(launching or bool(kinds - unmanaged), launching)
