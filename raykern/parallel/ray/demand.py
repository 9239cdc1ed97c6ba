"""Ask the autoscaler for CPUs, for workers that reserve none, and only while they are wanted."""

import threading
import time

import ray
from ray._private import worker as ray_worker
from ray.util.placement_group import PlacementGroup

LAPSE_SECONDS = 5  # without a renewal, after which the user's own tasks get the CPUs


def session() -> tuple | None:
    """Tells one connection to Ray from the next."""
    if not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.gcs_address, context.get_job_id(), context.get_node_id()


class Demand:
    """Empty placement groups of one CPU. Unlike `request_resources`, they end with this process,
    and replace no other job's request."""

    def __init__(self) -> None:
        self._session, self._lock = session(), threading.RLock()
        self._count, self._until, self._is_kept = 0, 0.0, False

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
        groups: list[PlacementGroup] = []
        while self._adjust(groups):
            time.sleep(0.25)

    def _adjust(self, groups: list[PlacementGroup]) -> bool:
        """Bring the groups to their count. False once none is left."""
        # A call that came just after `ray.shutdown` would start a new Ray.
        with ray_worker._connect_or_shutdown_lock:
            if session() != self._session:
                return False
            while len(groups) > self.count:
                ray.util.remove_placement_group(groups.pop())
            while len(groups) < self.count:
                groups.append(ray.util.placement_group([{"CPU": 1}]))
        with self._lock:
            self._is_kept = is_kept = bool(groups or self.count)
        return is_kept
