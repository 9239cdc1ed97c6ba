"""Ask the autoscaler for CPUs, without taking any from the user's own tasks."""

import threading
import time
from contextlib import suppress

import ray
from ray.util.placement_group import PlacementGroup

from raykern.parallel.ray import private
from raykern.parallel.ray.autoscaler import is_second
from raykern.parallel.ray.capacity import Capacity
from raykern.parallel.ray.connection import session

LAPSE_SECONDS = 5  # without a renewal


class Demand:
    """Placement groups of one CPU, which no present node may hold, so that they only ever wait.

    Unlike `request_resources`, they end with this process, and replace no other job's request.
    """

    def __init__(self, capacity: Capacity) -> None:
        self._capacity, self._session, self._lock = capacity, session(), threading.RLock()
        self._count, self._until, self._is_kept = 0, 0.0, False
        self._groups: list[PlacementGroup] = []
        self._selector: dict[str, str] = {}

    @property
    def count(self) -> int:
        return self._count if time.monotonic() < self._until else 0

    def renew(self, count: int) -> None:
        """Ask for so many CPUs in all, for the next few seconds. No query waits for the asking."""
        with self._lock:
            self._count, self._until = count, time.monotonic() + LAPSE_SECONDS
            if count and not self._is_kept:
                self._is_kept = True
                threading.Thread(target=self._keep, daemon=True).start()

    def _keep(self) -> None:
        while True:
            with private.staying_connected(), suppress(ConnectionError):  # of a Ray Client
                if session() != self._session:
                    return
                self._adjust()
            with self._lock:
                if not (self._groups or self.count):
                    self._is_kept = False
                    return
            time.sleep(0.25)

    def _adjust(self) -> None:
        """A node that has just come takes some groups, so they are all made anew."""
        present = ",".join(sorted(node["NodeID"] for node in ray.nodes() if node["Alive"]))
        selector, count = {"ray.io/node-id": f"!in({present})"}, self.count
        if is_second(self._session):  # the first ignores selectors, and takes those CPUs off itself
            count = max(count - sum(n.count for n in self._capacity.staying().values()), 0)
        while len(self._groups) > count * (selector == self._selector):
            ray.util.remove_placement_group(self._groups.pop(0))
        self._selector = selector
        while len(self._groups) < count:
            group = ray.util.placement_group([{"CPU": 1}], bundle_label_selector=[selector])
            self._groups.append(group)
