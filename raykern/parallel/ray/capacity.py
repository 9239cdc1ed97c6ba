"""How many workers a Ray cluster has room for, now and after scaling up."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray._private import state as ray_state
from ray._private import worker as ray_worker
from ray.experimental import internal_kv

from raykern.parallel.machine import cache_budget

WORKING_MEMORY = 512 << 20  # a worker's needs besides its cache


@dataclass(frozen=True)
class Capacity:
    """Of one resource, "CPU" or "GPU", of which each worker takes one."""

    resource: str
    fixed: bool  # the driver started Ray itself, so no node will ever join

    @staticmethod
    def of(resource: str) -> "Capacity":
        node = ray_worker._global_node
        return Capacity(resource, node is not None and node.is_head())

    def now(self) -> int:
        return int(ray.cluster_resources().get(self.resource, 0))

    def _groups(self) -> list[Any]:
        """The kinds of node that the autoscaler may add, GPU nodes only for GPU work."""
        groups = []
        with suppress(Exception):  # only the second version of the autoscaler reports them
            groups = ray_state.state.get_cluster_config().node_group_configs
        usable = (g for g in groups if self.resource == "GPU" or not g.resources.get("GPU"))
        return [group for group in usable if group.resources.get(self.resource)]

    def most(self) -> int:
        counts = ((g.max_count if g.max_count >= 0 else 1000, g) for g in self._groups())
        return max(sum(count * g.resources[self.resource] for count, g in counts), self.now())

    def may_grow(self) -> bool:
        report = _first_autoscalers_report()
        launching = report.get("pending_nodes") or report.get("pending_launches")
        return not self.fixed and (bool(launching) or self.most() > self.now())

    def knows_memory(self) -> bool:
        """An autoscaler adds no node for a memory request unless its kinds of node state theirs."""
        stated = all(group.resources.get("memory") for group in self._groups())
        return self.fixed or (stated and not _first_autoscalers_report() and self.most() > 0)

    def default_workers(self, n_tasks: int) -> int:
        # A head alone, under an autoscaler that tells no limit: ask for a modest number.
        return min(n_tasks, self.most() or 16)

    def memory(self) -> tuple[int, int]:
        """Bytes for a worker to ask Ray for, and how many of them its cache may take."""
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        shares = [r.get("memory", 0) / r[self.resource] for r in nodes if r.get(self.resource)]
        share = int(0.9 * min(shares, default=2 << 30))
        budget = cache_budget(share // 2)
        return budget + min(WORKING_MEMORY, share // 2), budget

    def shortage(self) -> str:
        free = ray.available_resources()
        return (
            f"Each worker needs one {self.resource} and {self.memory()[0] / 1e9:.1f} GB of memory. "
            f"The cluster has {free.get(self.resource, 0):g} of its {self.now()} {self.resource}s "
            f"and {free.get('memory', 0) / 1e9:.1f} GB free. Add nodes, close other jobs, or use "
            "backend='local'; RAYKERN_WAIT_SECONDS sets the wait."
        )


def _first_autoscalers_report() -> dict[str, Any]:
    status = json.loads(internal_kv._internal_kv_get("__autoscaling_status") or "{}")
    return status.get("autoscaler_report") or {}
