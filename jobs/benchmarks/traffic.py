"""What is sent, for ten times the rows and clusters."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

import raykern
from jobs.benchmarks.harness import Row, Settings
from jobs.benchmarks.parquet_data import write_rows
from raykern.files import paths
from raykern.parallel.backend import Backend


def run(settings: Settings) -> Iterator[Row]:
    """A fit from S3 with a checkpoint there, a save, and a batch prediction of the same rows."""
    small, found = settings.size(500_000, 250), []
    with (
        _counting_s3() as (uri, requests),
        settings.warm("ray"),
        closing(Backend().open_pool(2)) as pool,
    ):
        for n in small, 10 * small:
            data, work = write_rows(uri(f"{n}/data"), n, 4), uri(f"{n}/work")
            before = _counts(pool, requests)
            options: dict[str, Any] = {"n_clusters": n // 250, "checkpoint": work, "n_workers": 2}
            with raykern.MultiscaleRegressor(random_state=0, **options).fit(data, "y") as model:
                model.save(uri(f"{n}/model"))
                model.predict_parquet(data, uri(f"{n}/answers/"))
            found.append(_counts(pool, requests) - before)
            paths.remove_folder(uri(str(n)))
    for name, few in found[0].items():
        many, what = found[1][name], f"{name}, {small:,} and {10 * small:,} × 4 rows"
        unit = 1e6 if name.startswith("mega") else 1
        yield what, f"{few / unit:,.0f} and {many / unit:,.0f}: {many / few:.1f}×"


def _counts(pool: Any, requests: list[str]) -> Counter[str]:
    driver, coordinator = _sent(), pool.coordinate(lambda _: _sent())
    workers = [pool.submit(worker, _sent).result() for worker in range(len(pool))]
    return Counter(
        {
            "megabytes through the driver": driver["bytes"],
            "megabytes through the coordinator": coordinator["bytes"],
            "Ray calls": sum(counts["calls"] for counts in (driver, coordinator, *workers)),
            "S3 requests": len(requests),
        }
    )


def _sent() -> dict[str, int]:
    return dict(_counted())


@cache
def _counted() -> Counter[str]:
    """From now on: the bytes that Ray packs and unpacks in this process, and calls to actors."""
    from ray._private.serialization import SerializationContext
    from ray.actor import ActorHandle

    def count(owner: Any, method: str, name: str, amount: Any) -> None:
        original = getattr(owner, method)

        def counted(self: Any, *arguments: Any, **options: Any) -> Any:
            result = original(self, *arguments, **options)
            counts[name] += amount(arguments, result)
            return result

        setattr(owner, method, counted)

    def unpacked(arguments: tuple, _: Any) -> int:
        return sum(len(given.data or b"") for given in arguments[0])

    counts = Counter(bytes=0, calls=0)
    count(SerializationContext, "serialize", "bytes", lambda _, packed: packed.total_bytes)
    count(SerializationContext, "deserialize_objects", "bytes", unpacked)
    count(ActorHandle, "_actor_method_call", "calls", lambda *_: 1)
    return counts


@contextmanager
def _counting_s3() -> Iterator[tuple[Any, list[str]]]:
    """A local S3 server: the URI of a path in its bucket, and the methods of its requests."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    application, requests = DomainDispatcherApplication(create_backend_app), []

    def counting(request: dict, respond: Any) -> Any:
        requests.append(request["REQUEST_METHOD"])
        return application(request, respond)

    server = make_server("127.0.0.1", 0, counting, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    options = f"region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{server.port}"
    paths.resolve(f"s3://a:b@bucket?{options}&allow_bucket_creation=true")[0].create_dir("bucket")
    try:
        yield (lambda path: f"s3://a:b@bucket/{path}?{options}"), requests
    finally:
        server.shutdown()
