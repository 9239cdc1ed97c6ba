"""This process's actors, shared by all its models.

A worker reserves no CPU, or an idle model would keep the user's own tasks waiting. So on a cluster
the group itself puts one on each CPU, and asks the autoscaler for more while some have none.
"""

import os
import threading
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from itertools import chain, count, cycle, islice

import ray
from ray.actor import ActorHandle
from ray.exceptions import ActorAlreadyExistsError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raykern.parallel.pool import Resources
from raykern.parallel.ray.actors import CoordinatorActor, WorkerActor, installed_version
from raykern.parallel.ray.calls import as_future
from raykern.parallel.ray.capacity import Capacity
from raykern.parallel.ray.connection import session
from raykern.parallel.ray.demand import Demand
from raykern.parallel.ray.draining import draining_nodes

# Ray sizes only OpenMP's pool, and not for an actor without a whole CPU. Apple's Accelerate obeys
# its variable alone.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
ONE_THREAD["VECLIB_MAXIMUM_THREADS"] = "1"
ONE_CORE = {"LOKY_MAX_CPU_COUNT": "1"}  # which `core_count` obeys
NAMESPACE = "raykern"  # of the workers' names, by which other processes find those that come late
TOKEN_MEMORY = 1 << 20  # an autoscaler removes a node on which nothing at all is reserved
PLACE_SECONDS = 0.25  # between two looks at the nodes
HANDOVER_SECONDS = (
    10  # for a draining node's workers to finish their tasks and pass on their shards
)


class ActorGroup:
    """A worker lives while some lease has its name, and while its node does."""

    def __init__(self, device: str):
        self.session, self.device = session(), device
        self.capacity = Capacity.of("GPU" if device == "cuda" else "CPU")
        self.workers: dict[str, ActorHandle] = {}
        self._greetings: dict[str, Future] = {}
        self._nodes: dict[str, str] = {}  # of the workers that the group placed
        self._noticed: dict[str, float] = {}  # when each draining node was first seen to be so
        self._coordinator: ActorHandle | None = None
        self._leases: dict[object, list[str]] = {}
        self._lock = threading.RLock()  # a garbage collection inside `lease` may end another lease
        self._demand, self._placed_at = Demand(self.capacity), 0.0

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(chain(*self._leases.values())))

    def lease(self, holder: object, kept: list[str], n_workers: int) -> list[str]:
        """The holder's workers from now on: the `kept` ones, and others up to `n_workers`.

        Of the others, those that have started are taken first.
        """
        with self._lock:
            others = sorted(
                (name for name in self.names if name not in kept),
                key=lambda name: not (name in self._greetings and self._greetings[name].done()),
            )
            new = (f"worker-{os.urandom(8).hex()}" for _ in count())
            self._leases[holder] = names = list(islice(chain(kept, others, new), n_workers))
            if not names:
                del self._leases[holder]
            if session() != self.session:
                return names
            for name in self.workers.keys() - set(self.names):
                self._end(name)
            if not self._leases:
                self.dismiss_coordinator()
                self._demand.renew(0)
            elif len(names) > len(kept):
                self._place()
            return names

    def look_for_nodes(self) -> None:
        """Whoever waits for a worker calls this. It is cheap to call often."""
        with self._lock:
            is_due = time.monotonic() - self._placed_at > PLACE_SECONDS
            if is_due and not self.capacity.fixed and session() == self.session:
                self._place()

    def _place(self) -> None:
        if self.capacity.fixed or self.capacity.resource == "GPU":  # Ray has no choice, or makes it
            if absent := self._absent():
                room, gpus = self.capacity.room(), int(self.capacity.resource == "GPU")
                for name in absent:
                    self._start(name, room, num_gpus=gpus)
            return
        nodes, self._placed_at = self.capacity.nodes(), time.monotonic()
        for name in [name for name, at in self._nodes.items() if at not in nodes]:
            self._end(name)
        nodes, taken = self.capacity.staying(), Counter(self._nodes.values())
        # Nodes are filled one by one, so that few are kept from going.
        free = [at for at, node in nodes.items() for _ in range(node.count - taken[at])]
        for name in self._handed_over()[: max(len(free) - len(self._absent()), 0)]:
            self._end(name)
        places, first = sorted(free, key=lambda at: -taken[at]), self._first_of_idle_leases()
        # A model with no worker at all gets one, even on a CPU that has another model's.
        places += islice(cycle(nodes), max(len(first) - len(places), 0))
        for name, at in zip(dict.fromkeys([*first, *self._absent()]), places):
            pinned = NodeAffinitySchedulingStrategy(at, soft=False)
            with suppress(ActorAlreadyExistsError):  # Ray has yet to let go of the lost one's name
                self._start(name, nodes[at].room, scheduling_strategy=pinned, memory=TOKEN_MEMORY)
                self._nodes[name] = at
        is_short = self._absent() or not nodes.keys() >= set(self._nodes.values())
        asks = is_short and (self._demand.count or self.capacity.may_grow())
        self._demand.renew(len(self.names) if asks else 0)

    def _handed_over(self) -> list[str]:
        """Workers on draining nodes that have had the time for it, and so may start elsewhere."""
        now = time.monotonic()
        self._noticed = {at: self._noticed.get(at, now) for at in draining_nodes()}
        due = {at for at, since in self._noticed.items() if now - since > HANDOVER_SECONDS}
        return [name for name, at in self._nodes.items() if at in due]

    def _first_of_idle_leases(self) -> list[str]:
        idle = [names for names in self._leases.values() if self.workers.keys().isdisjoint(names)]
        return list(dict.fromkeys(names[0] for names in idle))

    def _absent(self) -> list[str]:
        return [name for name in self.names if name not in self.workers]

    def _start(self, name: str, room: int, **options: object) -> None:
        resources = Resources.within(room, self.device, borrows_arguments=True)
        variables = ONE_THREAD | (ONE_CORE if self.capacity.resource == "CPU" else {})
        self.workers[name] = actor = WorkerActor.options(  # type: ignore[attr-defined]
            name=name,
            namespace=NAMESPACE,
            num_cpus=0,
            runtime_env={"env_vars": variables},
            **options,
        ).remote(installed_version(), resources)
        self._greetings[name] = as_future(actor.call.remote(None, os.getpid))

    def _end(self, name: str) -> None:
        self._greetings.pop(name, None)
        self._nodes.pop(name, None)
        if (actor := self.workers.pop(name, None)) is not None:
            ray.kill(actor)

    def dismiss_coordinator(self) -> None:
        with self._lock:
            if self._coordinator is not None:
                ray.kill(self._coordinator)
                self._coordinator = None

    def coordinator(self) -> ActorHandle:
        """It stays beside the driver, where it neither pins a worker node nor dies with one."""
        with self._lock:
            if self._coordinator is None:
                here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), True)
                self._coordinator = CoordinatorActor.options(  # type: ignore[attr-defined]
                    num_cpus=0,
                    memory=TOKEN_MEMORY,  # or Ray ignores a soft affinity, and takes any node
                    scheduling_strategy=here,
                    runtime_env={"env_vars": ONE_THREAD},
                ).remote(installed_version())
            return self._coordinator


_groups: dict[tuple, ActorGroup] = {}


def group_for(device: str) -> ActorGroup:
    return _groups.setdefault((session(), device), ActorGroup(device))
