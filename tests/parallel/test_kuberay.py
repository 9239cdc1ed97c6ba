"""A fixed cluster with KubeRay's variables, as a job, a notebook and the operator reach it."""

import shlex
from pathlib import Path

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

from jobs.benchmarks.ports import free_port
from tests.parallel.heads import started_head
from tests.support import eventually, fixed, wave

JOBS = Path(__file__).parents[2] / "jobs"
JOB, SERVICE = (yaml.safe_load((JOBS / f"ray{k}.yaml").read_text()) for k in ("job", "service"))


def of_pod(name):
    kind = "headgroup" if name == "head" else "cpu"
    variables = {"RAY_CLOUD_INSTANCE_ID": name, "RAY_NODE_TYPE_NAME": kind}
    return variables | {"RAY_USAGE_STATS_KUBERAY_IN_USE": "1", "RAYKERN_API_KEY": "secret"}


@pytest.fixture(scope="module")
def head():
    # With gRPC's fork handlers, Ray Client's server sometimes dies, and a new try takes 30 s.
    with started_head(**of_pod("head"), GRPC_ENABLE_FORK_SUPPORT="0") as head:
        for name in "first", "second":
            head.add_node(**of_pod(name))
        yield head


NOTEBOOK = """
import os, numpy as np, ray, raykern
from numpy.testing import assert_allclose
from raykern.parallel.ray.capacity import Capacity

X, Y = np.random.default_rng(0).random((2, 4000, 2))
y = np.sin(6 * X[:, 0]) + (X[:, 1] > 0.5)
here, there = (
    raykern.MultiscaleRegressor(effort="fast", trees=True, backend=b, random_state=0).fit(X, y)
    for b in ("local", "auto")
)
assert ray.util.client.ray.is_connected() and not Capacity.of("CPU").may_grow()
assert_allclose(there.predict(Y, True), here.predict(Y, True), atol=1e-8)
pool = there._result.fits[0].ensemble.placement.pool
status = [pool.submit(worker, "status").result() for worker in range(len(pool))]
assert len(pool) == 2 and all(s["clusters"] and s["pid"] != os.getpid() for s in status)
assert_allclose(there.refit(-y).predict(Y), here.refit(-y).predict(Y), atol=1e-8)
near, far = (
    raykern.transport_plan(X, Y[:3000], method="multiscale", backend=b) for b in ("local", "auto")
)
assert_allclose(far.cost, near.cost)
there.close()
"""


@pytest.mark.cluster
def test_through_ray_client_the_cluster_gives_the_local_answers(head):
    head.drive(NOTEBOOK, f"ray://127.0.0.1:{head.client_port}")


BESIDE = """
import ray
from raykern.parallel.ray.capacity import Capacity

ray.init(log_to_driver=False)
assert not Capacity.of("CPU").may_grow()
assert ray.available_resources()["CPU"] == 2 and not ray.util.placement_group_table()
assert ray.get(ray.remote(lambda: 7).remote(), timeout=30) == 7
"""


@pytest.mark.cluster
def test_the_services_config_has_a_healthy_proxy_on_every_pod_and_leaves_the_cpus(head, tmp_path):
    from raykern.parallel.ray.private import surge_options

    X, y = wave(300)
    (model := fixed(n_clusters=12, backend="local").fit(X, y)).save(tmp_path)
    config, port = yaml.safe_load(SERVICE["spec"]["serveConfigV2"]), free_port()
    assert config["http_options"] == {"host": "0.0.0.0", "port": 8000}
    config["http_options"] = {"host": "127.0.0.1", "port": port}
    config["applications"][0]["args"]["model"] = str(tmp_path)
    if not surge_options():
        del config["applications"][0]["deployments"][0]["max_surge_percent"]
    assert head.call(path := "/api/serve/applications/", config, "PUT")

    def is_ready():
        state = head.call(path)
        proxies = [proxy["status"] for proxy in state["proxies"].values()]
        return state["applications"]["raykern"]["status"] == "RUNNING" and proxies == 3 * [
            "HEALTHY"
        ]

    assert eventually(is_ready, 150), head.call(path)
    root, body = f"http://127.0.0.1:{port}", {"instances": X[:5].tolist(), "std": True}
    assert head.http.get(f"{root}/-/healthz").text == "success"
    assert head.http.post(url := f"{root}/v1/models/model:predict", json=body).status_code == 401
    answer = head.http.post(url, json=body, headers={"Authorization": "Bearer secret"}).json()
    assert_allclose(answer["std"], model.predict(X[:5], True)[1], atol=1e-8)
    head.drive(BESIDE)


def test_the_jobs_entrypoint_fits_a_model(command, tmp_path):
    X, y = wave(60)
    (tmp_path / "train").mkdir()
    pd.DataFrame(X, columns=list("abc")).assign(y=y).to_parquet(tmp_path / "train/0.parquet")
    python, script, *words = shlex.split(JOB["spec"]["entrypoint"].replace("s3://bucket/", ""))
    assert (JOBS / script.removeprefix("/home/ray/jobs/")).exists()
    assert command("fit", *words)[0] == 0
    assert (tmp_path / "model/manifest.json").exists()


def test_the_manifests_agree_with_the_image_and_count_their_pods():
    from ray.scripts.scripts import drain_node

    clusters = JOB["spec"]["rayClusterSpec"], SERVICE["spec"]["rayClusterConfig"]
    for cluster in clusters:
        assert f"ray:{cluster['rayVersion']}-" in (JOBS / "Dockerfile").read_text()
        (group,) = cluster["workerGroupSpecs"]
        (container,) = (pod := group["template"]["spec"])["containers"]
        words = container["lifecycle"]["preStop"]["exec"]["command"][-1].partition(";")[0].split()
        notice = drain_node.make_context(None, words[2:]).params["deadline_remaining_seconds"]
        assert notice < pod["terminationGracePeriodSeconds"]
    given = yaml.safe_load(SERVICE["spec"]["serveConfigV2"])["applications"][0]["args"]
    assert given["min_replicas"] == given["max_replicas"] == group["replicas"] + 1
    assert given["n_workers"] == group["replicas"] * int(container["resources"]["limits"]["cpu"])
