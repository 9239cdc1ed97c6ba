"""How many workers a Ray cluster has room for, now and after scaling up."""

from dataclasses import dataclass

import ray
from ray._private import worker as ray_worker

from raykern.parallel.machine import cache_budget
from raykern.parallel.ray.autoscaler import Autoscaler

WORKING_MEMORY = 512 << 20  # a worker's needs besides its cache
MOST_ASKED_FOR = 256  # of an autoscaler, by default. Those beyond its limit wait, and cost nothing.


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

    def autoscaler(self) -> Autoscaler:
        return Autoscaler() if self.fixed else Autoscaler.now()

    def default_workers(self, n_tasks: int) -> int:
        """A head alone may be one whose autoscaler has yet to report."""
        now = self.now()
        may_grow = self.autoscaler().is_present or not now
        return min(n_tasks, max(now, MOST_ASKED_FOR) if may_grow else now)

    def room(self) -> int:
        """Bytes for each of a worker's two caches: under half of its share of a node."""
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        shares = [r.get("memory", 0) / r[self.resource] for r in nodes if r.get(self.resource)]
        return int(0.45 * min(shares, default=2 << 30))

    def memory(self) -> int:
        """Bytes for a worker to ask Ray for."""
        return cache_budget(room := self.room()) + min(WORKING_MEMORY, room)

    def needs(self) -> dict[str, int]:
        """Ray's options for a worker.

        On the driver's own Ray it has no node to choose, so it leaves the CPUs to the user's tasks.
        An autoscaler adds no node for a memory request unless its kinds of node state theirs.
        """
        if self.resource == "GPU":
            needs = {"num_cpus": 0, "num_gpus": 1}
        else:
            needs = {"num_cpus": int(not self.fixed)}
        is_static = not self.fixed and self.now() and not self.autoscaler().is_present
        return needs | {"memory": self.memory()} if is_static else needs

    def shortage(self) -> str:
        free, failure = ray.available_resources(), self.autoscaler().failure
        return (
            f"Each worker needs one {self.resource} and {self.memory() / 1e9:.1f} GB of memory. "
            f"The cluster has {free.get(self.resource, 0):g} of its {self.now()} {self.resource}s "
            f"and {free.get('memory', 0) / 1e9:.1f} GB free. "
            + (f"The autoscaler could not launch a node: {failure} " if failure else "")
            + "Add nodes, close other jobs, or use backend='local'; RAYKERN_WAIT_SECONDS sets the "
            "wait."
        )
