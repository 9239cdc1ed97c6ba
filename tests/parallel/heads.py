"""A head from `ray start`, as a cluster's is, with the embedded Ray's private settings."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import requests

from jobs.benchmarks.ports import free_port
from raykern.parallel.ray.embedded import private_settings
from tests.support import eventually, family_of, outside_environment

# As `ray.cluster_utils` adds one: `ray start --address` does not work on loopback alone.
NODE = """
import signal, sys
from ray._private.node import Node
from ray._private.parameter import RayParams

ports = dict.fromkeys(["min_worker_port", "max_worker_port", "node_manager_port"], 0)
options = RayParams(gcs_address=sys.argv[1], num_cpus=1, object_store_memory=200 << 20, **ports)
options.dashboard_agent_listen_port, options.include_log_monitor = None, False
node = Node(options, head=False)
signal.pause()
"""


class Head:
    def __init__(self, home, port, variables):
        self.port, self.dashboard, self.client_port = port, free_port(), free_port()
        self.environment = outside_environment(
            **private_settings(Path(home)), RAY_TMPDIR=home, **variables
        )
        self.processes, self.http = [], requests.Session()
        self.http.trust_env = False

    def start(self, *words, **variables):
        command = [sys.executable, *words]
        self.processes.append(subprocess.Popen(command, env=self.environment | variables))

    def add_node(self, **variables):
        """One at a time, or two would choose the same name for their sockets."""
        before = len(self.nodes())
        self.start("-c", NODE, f"127.0.0.1:{self.port}", **variables)
        assert eventually(lambda: len(self.nodes()) > before, 60)

    def call(self, path, body=None, method="POST"):
        """The dashboard's API. None if it refuses, or is not there yet."""
        url = f"http://127.0.0.1:{self.dashboard}{path}"
        token = {"Authorization": f"Bearer {self.environment['RAY_AUTH_TOKEN']}"}
        with suppress(requests.RequestException):
            method = method if body else "GET"
            answer = self.http.request(method, url, json=body, headers=token, timeout=60)
            return (answer.json() if answer.content else True) if answer.ok else None

    def nodes(self):
        listed = self.call("/api/v0/nodes") or {}
        found = listed["data"]["result"]["result"] if listed.get("result") else []
        return [node for node in found if node["state"] == "ALIVE"]

    def drive(self, script, address=None, *arguments):
        """Run a driver's script, which fails by its assertions."""
        environment = self.environment | {"RAY_ADDRESS": address or f"127.0.0.1:{self.port}"}
        command = [sys.executable, "-c", script, *arguments]
        subprocess.run(command, env=environment, check=True, timeout=250)


@contextmanager
def started_head(options="", port=None, **variables):
    with tempfile.TemporaryDirectory(prefix="rk-", ignore_cleanup_errors=True) as home:
        head = Head(home, port or free_port(), variables)
        words = (
            f"start --head --block --num-cpus=0 --port={head.port} {options} "
            f"--dashboard-port={head.dashboard} --dashboard-agent-listen-port={free_port()} "
            f"--ray-client-server-port={head.client_port} --object-store-memory={200 << 20}"
        )
        head.start("-m", "ray.scripts.scripts", *words.split())
        try:
            assert eventually(head.nodes, 90)
            yield head
        finally:
            for started in head.processes:
                for process in [*family_of(started.pid), psutil.Process(started.pid)]:
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
                started.wait()
