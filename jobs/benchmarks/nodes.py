"""Several Ray nodes on this machine, with the embedded Ray's private settings."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from raykern.parallel.ray.embedded import import_private_ray, private_settings

SMALL_STORE = {"object_store_memory": 200 << 20}
# Ray takes up to a minute to notice a silent node. This makes it seconds.
QUICK_LOSS = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "500",
    "RAY_health_check_failure_threshold": "4",
}


@contextmanager
def local_cluster() -> Iterator[Any]:
    """A connected `ray.cluster_utils.Cluster` with a head that has no CPUs."""
    with tempfile.TemporaryDirectory(prefix="rk-") as home:
        settings = private_settings(Path(home)) | QUICK_LOSS | {"RAY_TMPDIR": home}
        with mock.patch.dict(os.environ, settings):
            ray = import_private_ray()
            from ray.cluster_utils import Cluster

            head = {"num_cpus": 0, "include_dashboard": False, **SMALL_STORE}
            cluster = Cluster(True, head_node_args=head | {"include_log_monitor": False})
            try:
                ray.init(address=cluster.address, logging_level="ERROR", log_to_driver=False)
                yield cluster
            finally:
                ray.shutdown()
                cluster.shutdown()


def give_notice(node_id: str, seconds: float) -> None:
    """As `ray drain-node` does for a spot node. Ending the node is still the caller's job."""
    import ray
    from ray.core.generated.autoscaler_pb2 import DRAIN_NODE_REASON_PREEMPTION

    gcs = ray._raylet.GcsClient(address=ray.get_runtime_context().gcs_address)
    deadline = int(1000 * (time.time() + seconds))
    assert gcs.drain_node(node_id, DRAIN_NODE_REASON_PREEMPTION, "spot", deadline)[0]
