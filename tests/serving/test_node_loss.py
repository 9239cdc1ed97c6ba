from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack

import pytest
import requests
from numpy.testing import assert_allclose

from jobs.benchmarks.nodes import SMALL_STORE, local_cluster
from raykern import MultiscaleRegressor
from raykern.kernels import Matern
from raykern.serving.server import serving
from raykern.serving.service import WAIT_SECONDS
from raykern.serving.settings import Settings
from tests.support import eventually, wave


@pytest.mark.cluster
def test_a_server_waits_for_its_first_node_and_outlives_the_loss_of_all(tmp_path):
    X, y = wave(300)
    model = MultiscaleRegressor(Matern(), 0.01, n_clusters=3, backend="local").fit(X, y)
    model.save(tmp_path)
    settings, client = Settings.checked({"model": tmp_path, "n_workers": 1}), requests.Session()
    client.trust_env = False
    with local_cluster() as cluster, ExitStack() as stack, ThreadPoolExecutor(1) as thread:
        url = thread.submit(stack.enter_context, serving(settings, "127.0.0.1", 0))
        assert not wait([url], timeout=20).done
        node = cluster.add_node(num_cpus=1, **SMALL_STORE)

        def ask():
            body = {"instances": X.tolist()}
            return client.post(f"{url.result().url}:predict", json=body, timeout=60)

        assert_allclose(ask().json()["predictions"], model.predict(X), atol=1e-8)
        cluster.remove_node(node, allow_graceful=False)
        # A node's workers go on answering for a moment.
        refusal = next(answer for answer in (ask() for _ in range(2000)) if not answer.ok)
        assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "1")
        assert refusal.elapsed.total_seconds() < WAIT_SECONDS + 5
        cluster.add_node(num_cpus=1, **SMALL_STORE)
        assert eventually(lambda: ask().ok, 90)
        assert_allclose(ask().json()["predictions"], model.predict(X), atol=1e-8)
