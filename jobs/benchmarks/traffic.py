"""What is sent, for ten times the rows and clusters."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from typing import Any

import raykern
from jobs.benchmarks.harness import Row, Settings
from jobs.benchmarks.local_s3 import local_s3
from jobs.benchmarks.parquet_data import write_rows
from raykern.files import paths
from raykern.parallel.backend import Backend


def run(settings: Settings) -> Iterator[Row]:
    """A fit from S3 with a checkpoint there, a save, and a batch prediction of the same rows."""
    small, found = settings.size(500_000, 250), []
    requests: list[str] = []
    with (
        local_s3(lambda method, _: requests.append(method)) as uri,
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
