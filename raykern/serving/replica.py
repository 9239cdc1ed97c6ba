"""The Serve deployment."""

import asyncio

from ray import serve
from ray.serve.config import BackpressureConfig
from starlette.applications import Starlette

from raykern.parallel.ray.group import ONE_THREAD
from raykern.parallel.ray.private import ON_THE_HEAD, running_serve, surge_options
from raykern.serving.settings import Settings, key_digest, require_protection


@serve.ingress()
class Replica:
    async def __init__(self, settings: Settings, key: bytes | None):  # type: ignore[misc]
        from raykern.serving.service import Service  # the builder's process needs no estimator

        self._key = key or key_digest()
        # Serve may have been started by someone else, and its configs default to every address.
        host = running_serve().http_config.host
        require_protection(host, self._key, settings.no_auth)
        name = serve.get_replica_context().app_name
        self._service = await asyncio.to_thread(Service, settings, name)  # loading may take minutes

    def __serve_build_asgi_app__(self) -> Starlette:
        from raykern.serving.routes import http_app

        return http_app(self._service, self._key)


def application(settings: Settings) -> serve.Application:
    # Replicas that only direct workers must outlive their nodes, to answer 503 meanwhile.
    place: dict[str, object] = {"resources": ON_THE_HEAD}
    if settings.backend == "local":
        place = {"num_gpus": int(settings.device == "cuda")}
    # On Serve's own event loop, a request is spared two hand-overs between threads.
    variables = ONE_THREAD | {"RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0"}
    deployment = serve.deployment(
        Replica,
        name="replica",
        # Replicas mostly wait. With a CPU each they would starve the workers, or be starved.
        ray_actor_options={"num_cpus": 0, "runtime_env": {"env_vars": variables}} | place,
        autoscaling_config={
            "min_replicas": settings.min_replicas,
            "max_replicas": settings.max_replicas,
            "target_ongoing_requests": min(32, settings.max_queue),
        },
        max_ongoing_requests=2 * settings.max_queue,  # so that the replica sees its queue overflow
        max_queued_requests=settings.max_queue,
        backpressure_config=BackpressureConfig(retry_after_s=1),
        max_constructor_retry_count=3,
        health_check_period_s=2,
        graceful_shutdown_wait_loop_s=0.5,
        graceful_shutdown_timeout_s=40,  # longer than a request may wait for its workers
        logging_config={"enable_access_log": False},
        **surge_options(),
    )
    return deployment.bind(settings, key_digest())
