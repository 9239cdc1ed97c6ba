import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
import requests
import yaml
from numpy.testing import assert_allclose

import raykern
from raykern.parallel.ray.embedded import private_settings
from tests.support import eventually, family_of, free_port, outside_environment, wave

ROOT = Path(__file__).parents[2]


def test_cluster_yaml_is_valid_private_and_scales_from_zero():
    import ray
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    validate_config(config)
    groups = config["available_node_types"]
    assert groups.pop(config["head_node_type"])["resources"]["CPU"] == 0
    assert [(g["min_workers"], g["resources"].get("GPU")) for g in groups.values()] == [
        (0, None),
        (0, 1),
    ]
    text = json.dumps(config)
    assert "--dashboard-host=127.0.0.1" in text
    assert "0.0.0.0" not in text
    assert f"]=={ray.__version__}" in text
    assert "ray-wheels" not in text


def resolved_commands():
    """Each kind of node's set-up, as the autoscaler of `ray up` resolves it."""
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    config = AutoscalingConfig(
        yaml.safe_load((ROOT / "cluster.yaml").read_text()), skip_content_hash=True
    )
    found = {kind: config.get_worker_setup_commands(kind) for kind in ("cpu", "gpu")}
    return found | {"head": config.get_head_setup_commands()}


@pytest.mark.parametrize("kind", ["head", "cpu", "gpu"])
def test_every_kind_of_node_installs_the_newest_checkout(kind, tmp_path):
    """The commands run twice, as for two `ray up`, with a pip that says what it is given."""
    (tmp_path / "raykern").mkdir()
    (pip := tmp_path / "pip").write_text(
        '#!/bin/sh\nfor word; do cat "$word/code" 2> /dev/null || echo "$word"; done'
    )
    pip.chmod(0o755)
    environment = {"HOME": tmp_path, "TMPDIR": tmp_path, "PATH": f"{tmp_path}:{os.defpath}"}
    for code in "old", "new":
        (tmp_path / "raykern/code").write_text(f"{code}\n")
        script = " && ".join(resolved_commands()[kind])
        said = subprocess.check_output(["bash", "-c", script], env=environment, text=True).split()
        assert code in said
        assert any(word.startswith("torch") for word in said) == (kind == "gpu")


def autoscaler_config(port, boot_seconds):
    node = {"resources": {"CPU": 1, "object_store_memory": 200 << 20}, "node_config": {}}
    commands = "initialization setup head_setup worker_setup head_start_ray worker_start_ray"
    return {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 0.4,
        "upscaling_speed": 9,
        "provider": {
            "type": "external",
            "module": "slow_provider.SlowProvider",
            "boot_seconds": boot_seconds,
            "gcs_address": f"127.0.0.1:{port}",
            "launch_multiple": True,
            **dict.fromkeys(
                ["use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"], True
            ),
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "cpu": {**node, "min_workers": 0, "max_workers": 2},
        },
        **{f"{name}_commands": [] for name in commands.split()},
        **{name: {} for name in ("auth", "docker", "file_mounts")},
        "cluster_synced_files": [],
    }


@contextmanager
def autoscaled_head(version, boot_seconds):
    """A real head and autoscaler whose nodes are local processes. Yields a caller of its API."""
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

    with tempfile.TemporaryDirectory(prefix="rk-", ignore_cleanup_errors=True) as home:
        port, dashboard = free_port(), free_port()
        Path(home, "scale.yaml").write_text(json.dumps(autoscaler_config(port, boot_seconds)))
        environment = outside_environment(
            **private_settings(Path(home)),
            RAY_TMPDIR=home,
            RAY_FAKE_CLUSTER="1",
            RAY_enable_autoscaler_v2=str(version - 1),
            RAY_CLOUD_INSTANCE_ID=FAKE_HEAD_NODE_ID,
            PYTHONPATH=str(Path(__file__).parent),
            AUTOSCALER_UPDATE_INTERVAL_S="1",
            RAY_OVERRIDE_NODE_ID_FOR_TESTING=FAKE_HEAD_NODE_ID,
        )
        words = (
            f"start --head --block --num-cpus=0 --port={port} --dashboard-port={dashboard} "
            f"--dashboard-agent-listen-port={free_port()} --ray-client-server-port={free_port()} "
            f"--object-store-memory={200 << 20} --autoscaling-config={home}/scale.yaml"
        )
        ray_command = Path(sys.executable).with_name("ray")
        head = subprocess.Popen([ray_command, *words.split()], env=environment)
        client = requests.Session()
        client.trust_env = False
        client.headers["Authorization"] = f"Bearer {environment['RAY_AUTH_TOKEN']}"

        def call(path, body=None):
            url = f"http://127.0.0.1:{dashboard}{path}"
            with suppress(requests.RequestException):
                answer = client.request("POST" if body else "GET", url, json=body, timeout=60)
                return answer.json() if answer.ok else None

        try:
            assert eventually(lambda: (call("/api/v0/nodes") or {}).get("result"), 90)
            yield call
        finally:
            for process in [*family_of(head.pid), psutil.Process(head.pid)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            head.wait()


# Its workers are asked for before any node exists, and it says how many clusters each ends up with.
SPREAD = """
import collections, sys, time, numpy, raykern
rows = numpy.random.default_rng(0).random((3000, 2))
model = raykern.MultiscaleRegressor("gaussian", 0.1, None, 40, backend="ray").fit(rows, rows[:, 0])
placement = model._result.fits[0].ensemble.placement
for _ in range(100):
    model.predict(rows)
    if len(loads := collections.Counter(placement.workers).values()) == 2 and max(loads) <= 22:
        sys.exit()
    time.sleep(0.5)
sys.exit(f"uneven: {loads}")
"""


@pytest.mark.cluster
@pytest.mark.timeout(500)
@pytest.mark.parametrize(("version", "boot_seconds"), [(1, 0), (2, 90)])
def test_a_submitted_job_scales_from_zero_to_two_nodes_and_back(tmp_path, version, boot_seconds):
    X, y = wave(12_000, noise=0.1)
    frame = pd.DataFrame(X, columns=list("abc"))
    (tmp_path / "data").mkdir()
    frame.assign(y=y).to_parquet(tmp_path / "data/0.parquet")
    frame.to_parquet(tmp_path / "a.parquet")
    (frame[::-1] + 1).to_parquet(tmp_path / "b.parquet")
    (tmp_path / "spread.py").write_text(SPREAD)
    counts = []
    with autoscaled_head(version, boot_seconds) as call:

        def count_workers():
            nodes = call("/api/v0/nodes")["data"]["result"]["result"]
            counts.append(sum(n["state"] == "ALIVE" and not n["is_head_node"] for n in nodes))
            return counts[-1]

        def submit(name, *scripts):
            entrypoint = " && ".join(
                [f"cd {tmp_path}", *(f"{sys.executable} {s}" for s in scripts)]
            )
            assert call("/api/jobs/", {"entrypoint": entrypoint, "submission_id": name})

        def outcome(name):
            def status():
                count_workers()
                return call(f"/api/jobs/{name}")["status"]

            assert eventually(lambda: status() not in ("PENDING", "RUNNING"), 200 + boot_seconds)
            return status(), call(f"/api/jobs/{name}/logs")["logs"]

        assert count_workers() == 0
        jobs = [f"{ROOT}/jobs/fit.py data --target y --out model"]
        if version == 2:
            jobs = [
                "spread.py",
                *jobs,
                f"{ROOT}/jobs/predict.py model data --out answers/",
                f"{ROOT}/jobs/transport.py a.parquet b.parquet --method multiscale --out pairs.csv",
            ]
        submit("good", *jobs)
        submit("bad", f"{ROOT}/jobs/predict.py absent data")
        status, log = outcome("good")
        assert status == "SUCCEEDED", log
        status, log = outcome("bad")
        assert (status, "There is no model" in log) == ("FAILED", True)
        assert eventually(lambda: count_workers() == 0, 90)
    assert max(counts) >= 2  # a node that is being replaced is listed for a while longer
    here = raykern.MultiscaleRegressor(random_state=0).fit(frame, y)
    assert_allclose(raykern.load(tmp_path / "model").predict(frame), here.predict(frame), atol=1e-6)
    if version == 2:
        answers = pd.read_parquet(tmp_path / "answers")["prediction"]
        assert_allclose(answers, here.predict(frame), atol=1e-6)
        pairs = pd.read_csv(tmp_path / "pairs.csv")
        assert (pairs["source"] + pairs["target"] == len(X) - 1).mean() > 0.9
