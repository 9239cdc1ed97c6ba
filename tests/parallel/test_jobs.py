import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import raykern
from jobs.benchmarks.ports import free_port
from tests.parallel.heads import started_head
from tests.support import eventually, wave

ROOT = Path(__file__).parents[2]


def test_cluster_yaml_is_valid_private_and_scales_from_zero():
    from ray.autoscaler._private.util import prepare_config, validate_config

    from raykern.parallel.ray.private import NEWEST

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
    assert "]=={}.{}.0".format(*NEWEST) in text
    assert "ray-wheels" not in text


def resolved_commands():
    """Each kind of node's set-up, as the autoscaler of `ray up` resolves it."""
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    config = AutoscalingConfig(
        yaml.safe_load((ROOT / "cluster.yaml").read_text()), skip_content_hash=True
    )
    found = {kind: config.get_worker_setup_commands(kind) for kind in ("cpu", "gpu")}
    return found | {"head": config.get_head_setup_commands()}


# It says what it is given, and lists the versions that are newest today.
PIP = """#!/bin/sh
[ "$1" = list ] && exec echo "numpy==$TODAY"
for word; do cat "$word/code" 2> /dev/null || cat "$word" 2> /dev/null || echo "$word"; done
"""


@pytest.mark.parametrize("kind", ["cpu", "gpu"])
def test_every_node_installs_the_newest_checkout_with_the_heads_versions(kind, tmp_path):
    """The commands run twice, as for two `ray up`. A worker has the head's mounts."""
    (tmp_path / "raykern").mkdir()
    (pip := tmp_path / "pip").write_text(PIP)
    pip.chmod(0o755)
    environment = {"HOME": tmp_path, "TMPDIR": tmp_path, "PATH": f"{tmp_path}:{os.defpath}"}

    def set_up(kind, today):
        script, variables = " && ".join(resolved_commands()[kind]), environment | {"TODAY": today}
        return subprocess.check_output(["bash", "-c", script], env=variables, text=True).split()

    for code in "old", "new":
        (tmp_path / "raykern/code").write_text(f"{code}\n")
        assert code in set_up("head", code)
        said = set_up(kind, "later")
        assert code in said
        assert said.count(f"numpy=={code}") == said.count("install")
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


def autoscaled_head(folder, version, boot_seconds):
    """A real head and autoscaler whose nodes are local processes."""
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

    port, config = free_port(), folder / "scale.yaml"
    config.write_text(json.dumps(autoscaler_config(port, boot_seconds)))
    return started_head(
        f"--autoscaling-config={config}",
        port,
        RAY_FAKE_CLUSTER="1",
        RAY_enable_autoscaler_v2=str(version - 1),
        RAY_CLOUD_INSTANCE_ID=FAKE_HEAD_NODE_ID,
        PYTHONPATH=str(Path(__file__).parent),
        AUTOSCALER_UPDATE_INTERVAL_S="1",
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=FAKE_HEAD_NODE_ID,
    )


# Its workers are asked for before any node exists, and it says how many clusters each ends up with.
# It then goes on asking for more than the cluster may have, which must keep no task waiting.
SPREAD = """
import collections, sys, time, numpy, raykern
rows = numpy.random.default_rng(0).random((3000, 2))
model = raykern.MultiscaleRegressor("gaussian", 0.1, None, 40, backend="ray").fit(rows, rows[:, 0])
placement = model._result.fits[0].ensemble.placement
for _ in range(100):
    model.predict(rows)
    if len(loads := collections.Counter(placement.workers).values()) == 2 and max(loads) <= 22:
        break
    time.sleep(0.5)
else:
    sys.exit(f"uneven: {loads}")
import ray
task = ray.remote(lambda: 7).remote()
for _ in range(100):
    model.predict(rows)
    if ray.wait([task], timeout=0.3)[0]:
        break
else:
    sys.exit("starved")
assert any(group["state"] == "PENDING" for group in ray.util.placement_group_table().values())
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
    with autoscaled_head(tmp_path, version, boot_seconds) as head:
        call = head.call

        def count_workers():
            counts.append(len(head.nodes()) - 1)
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
        jobs = ["spread.py", f"{ROOT}/jobs/fit.py data --target y --out model"]
        if version == 2:
            jobs += [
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
