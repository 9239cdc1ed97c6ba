"""How many workers a Ray cluster has room for, now and after scaling up."""

import json
from contextlib import suppress
from dataclasses import dataclass

import ray
from ray._private import state as ray_state
from ray._private import worker as ray_worker
from ray.experimental import internal_kv

from raykern.multiscale.worker import factor_budget

WORKING_MEMORY = 512 << 20  # a worker's needs besides its factors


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

    def most(self) -> int:
        """With every node that the autoscaler says it may add. CPU work counts no GPU node."""
        total = 0
        with suppress(Exception):  # only the second version of the autoscaler reports this
            for group in ray_state.state.get_cluster_config().node_group_configs:
                if self.resource == "GPU" or not group.resources.get("GPU"):
                    count = group.max_count if group.max_count >= 0 else 1000
                    total += count * group.resources.get(self.resource, 0)
        return max(total, self.now())

    def may_grow(self) -> bool:
        if self.fixed:
            return False
        status = json.loads(internal_kv._internal_kv_get("__autoscaling_status") or "{}")
        report = status.get("autoscaler_report") or {}
        launching = report.get("pending_nodes") or report.get("pending_launches")
        return bool(launching) or self.most() > self.now()

    def default_workers(self, n_tasks: int) -> int:
        # A head alone, under an autoscaler that tells no limit: ask for a modest number.
        return min(n_tasks, self.most() or 16)

    def memory(self) -> tuple[int, int]:
        """Bytes for a worker to ask Ray for, and how many of them its factors may take."""
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        shares = [r.get("memory", 0) / r[self.resource] for r in nodes if r.get(self.resource)]
        share = int(0.9 * min(shares, default=2 << 30))
        budget = factor_budget(share // 2)
        return budget + min(WORKING_MEMORY, share // 2), budget

    def shortage(self) -> str:
        free = ray.available_resources()
        return (
            f"Each worker needs one {self.resource} and {self.memory()[0] / 1e9:.1f} GB of memory. "
            f"The cluster has {free.get(self.resource, 0):g} of its {self.now()} {self.resource}s "
            f"and {free.get('memory', 0) / 1e9:.1f} GB free. Add nodes, close other jobs, or use "
            "backend='local'; RAYKERN_WAIT_SECONDS sets the wait."
        )
