import os
from importlib import import_module
from pathlib import Path

import pytest
import requests
import yaml
from numpy.testing import assert_allclose

from jobs.benchmarks.ports import free_port
from raykern.serving.server import metrics_url, serving
from raykern.serving.settings import Settings
from tests.support import eventually, fixed, wave


@pytest.mark.cluster
def test_the_config_builds_an_application_whose_workers_end_with_it(ray, tmp_path):
    from ray import serve
    from ray.serve.schema import ServeDeploySchema

    text = (Path(__file__).parents[2] / "jobs/serve.yaml").read_text()
    config = ServeDeploySchema.model_validate(yaml.safe_load(text))
    assert config.http_options.host == "127.0.0.1"
    (entry,) = config.applications
    module, name = entry.import_path.split(":")
    build = getattr(import_module(module), name)
    X, y = wave(100)
    model = fixed(n_clusters=2, backend="local").fit(X, y)
    model.save(tmp_path)
    port, client = free_port(), requests.Session()
    client.trust_env = False
    serve.start(http_options={"host": "127.0.0.1", "port": port})

    def deploy_and_ask(backend):
        serve.run(
            build({**entry.args, "model": os.fspath(tmp_path), "backend": backend}), name=entry.name
        )
        url = f"http://127.0.0.1:{port}/v1/models/model:predict"
        answer = client.post(url, json={"instances": X[:3].tolist()}, timeout=60)
        assert_allclose(answer.json()["predictions"], model.predict(X[:3]), atol=1e-8)
        return n_workers()

    def n_workers():
        return sum(
            actor["name"].startswith("worker-") for actor in ray.util.list_named_actors(True)
        )

    try:
        assert deploy_and_ask("ray") == 2
        token = ray._raylet.AuthenticationTokenLoader.instance().get_token_for_http_header()
        assert eventually(
            lambda: "ray_raykern_rows_total" in client.get(metrics_url(), headers=token).text
        )
        settings = Settings.checked({"model": tmp_path})
        with pytest.raises(ValueError, match="at the route /"), serving(settings, "127.0.0.1", 0):
            pass
        serve.delete(entry.name)
        assert eventually(lambda: n_workers() == 0)
        local = Settings.checked({"model": tmp_path, "backend": "local"})
        with (
            pytest.warns(UserWarning, match=f"already listens on 127.0.0.1, port {port}"),
            serving(local, "127.0.0.1", port + 1) as server,
        ):
            assert client.get(server.url, timeout=60).json()["ready"]
        assert deploy_and_ask("local") == 0
    finally:
        serve.shutdown()
