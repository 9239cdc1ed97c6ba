"""How many workers a Ray cluster has room for, now and after scaling up."""

from dataclasses import dataclass

import ray

from raykern.parallel.ray import private
from raykern.parallel.ray.autoscaler import Autoscaler
from raykern.parallel.ray.draining import draining_nodes

CACHE_SHARE = 0.45  # of a worker's share of its node, for each of its two caches
MOST_ASKED_FOR = 256  # of an autoscaler, by default. Those beyond its limit wait, and cost nothing.


@dataclass(frozen=True)
class Node:
    count: int  # of workers
    room: int  # bytes for each of a worker's caches


@dataclass(frozen=True)
class Capacity:
    """Of one resource, "CPU" or "GPU", of which each worker uses one."""

    resource: str
    fixed: bool  # the driver started Ray itself, so no node will ever join

    @staticmethod
    def of(resource: str) -> "Capacity":
        return Capacity(resource, private.started_here())

    def now(self) -> int:
        return int(ray.cluster_resources().get(self.resource, 0))

    def autoscaler(self) -> Autoscaler:
        return Autoscaler() if self.fixed else Autoscaler.now()

    def default_workers(self, n_tasks: int) -> int:
        return min(n_tasks, max(self.now(), MOST_ASKED_FOR if self.may_grow() else 0))

    def nodes(self) -> dict[str, Node]:
        """Those that are alive and have room for a worker, by their ids."""
        offers = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        return {
            name: Node(count, int(CACHE_SHARE * offer.get("memory", 0) / count))
            for name, offer in offers.items()
            if (count := int(offer.get(self.resource, 0)))
        }

    def staying(self) -> dict[str, Node]:
        leaving = draining_nodes()
        return {name: node for name, node in self.nodes().items() if name not in leaving}

    def room(self) -> int:
        """On a node that is not known yet."""
        return min((node.room for node in self.nodes().values()), default=1 << 30)

    def may_grow(self) -> bool:
        """A head alone may be one whose autoscaler has yet to report."""
        return self.autoscaler().is_present or not self.now()

    def shortage(self) -> str:
        free, failure = ray.available_resources().get(self.resource, 0), self.autoscaler().failure
        return (
            f"Each worker needs one {self.resource}, and the cluster has {free:g} of its "
            f"{self.now()} {self.resource}s free. "
            + (f"The autoscaler could not launch a node: {failure} " if failure else "")
            + "Add nodes, close other jobs, or use backend='local'; RAYKERN_WAIT_SECONDS sets the "
            "wait."
        )
