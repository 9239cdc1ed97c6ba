"""Serving the MNIST model, on loopback."""

import asyncio
import json
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import aiohttp
import numpy as np
import psutil
import pyarrow as pa

import raykern
from jobs.benchmarks.harness import Row, Settings, fastest
from raykern.serving.arrow_body import MEDIA_TYPE, arrow_bytes
from raykern.serving.server import serving
from raykern.serving.settings import Settings as ServerSettings

Reply = tuple[int, int, bytes, str, float]  # body's number, status, content, version, seconds


def load(
    url: str, bodies: list[bytes], clients: int, seconds: float, kind: str = "application/json"
) -> list[Reply]:
    """Each client sends the bodies in turn, one at a time, until the time is up."""

    async def client(session: aiohttp.ClientSession, turn: int, end: float) -> None:
        while (start := time.perf_counter()) < end:
            turn = (turn + 1) % len(bodies)
            async with session.post(url, data=bodies[turn], headers={"Content-Type": kind}) as r:
                content, version = await r.read(), r.headers.get("X-Model-Version", "")
            replies.append((turn, r.status, content, version, time.perf_counter() - start))

    async def all_clients() -> None:
        end = time.perf_counter() + seconds
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(60)) as session:
            await asyncio.gather(*(client(session, 7 * i, end) for i in range(clients)))

    replies: list[Reply] = []
    asyncio.run(all_clients())
    return replies


def run(settings: Settings) -> Iterator[Row]:
    X, y, X_test, _ = settings.digits()
    X_test, span = X_test[:1000], 0.3 if settings.quick else 3.0
    fit = raykern.MultiscaleClassifier(backend="local", random_state=0).fit
    model = fit(X, y)
    chances, library = fastest(5, model.predict_proba, X_test)
    bodies = [json.dumps({"instances": [row]}).encode() for row in X_test[:200].tolist()]
    batch = arrow_bytes({"row": pa.FixedSizeListArray.from_arrays(X_test.ravel(), X.shape[1])})
    with tempfile.TemporaryDirectory() as folder:
        model.save(folder)
        with serving(ServerSettings.checked({"model": folder, "name": "m"}), "127.0.0.1", 0) as url:
            ours, empty = f"{url}:predict", _empty_deployment(url)
            reply = load(f"{ours}?probabilities=true", [batch], 1, span / 3, MEDIA_TYPE)[0]
            served = np.column_stack(pa.ipc.open_stream(reply[2]).read_all().columns[1:])
            yield (
                "probabilities against the library's",
                f"{np.abs(served - chances).max():.0e}",
                "rounding",
            )

            def in_turns(clients: int, figure: Callable[[list[Reply]], float]) -> list[float]:
                runs = [
                    [figure(load(u, bodies, clients, span)) for u in (ours, empty)]
                    for _ in range(3)
                ]
                return np.median(runs, axis=0).tolist()

            a, b = in_turns(1, lambda replies: 1000 * statistics.median(r[4] for r in replies))
            yield (
                "one-row median latency, against an empty deployment",
                f"{a / b:.2f}× ({a:.1f} and {b:.1f} ms)",
                "≤ 2×",
            )
            a, b = in_turns(32, lambda replies: sum(r[1] == 200 for r in replies) / span)
            yield (
                "one-row requests a second, 32 clients, against it",
                f"{a / b:.0%} ({a:.0f} and {b:.0f})",
                "≥ 60%",
            )
            rates = [
                len(load(ours, [batch], n, 2 * span, MEDIA_TYPE)) / (2 * span) * library
                for n in (1, 4)
            ]
            yield (
                "Arrow batches of 1000 rows, rows a second, against the library",
                f"{rates[0]:.0%} from 1 client and {rates[1]:.0%} from 4, "
                f"of {len(X_test) / library:,.0f}",
                "≥ 70%",
            )
            carried = statistics.median(r[4] for r in load(empty, [batch], 1, span, MEDIA_TYPE))
            measured = f"{1000 * carried:.0f} ms, beside the library's {1000 * library:.0f} ms"
            yield "the empty deployment's time to receive such a batch", measured, ""
            expected, seconds = model.predict(X_test[:200]), settings.size(60, 6)
            yield _under_faults(ours, bodies, expected, model.refit(y + 10), folder, seconds)
            _remove_empty_deployment()


def _empty_deployment(url: str) -> str:
    from ray import serve

    @serve.deployment(
        ray_actor_options={"num_cpus": 0},
        max_ongoing_requests=512,
        logging_config={"enable_access_log": False},
    )
    async def empty(request: Any) -> dict:
        await request.body()
        return {}

    serve.run(empty.bind(), name="empty", route_prefix="/empty")
    return url.partition("/v1")[0] + "/empty"


def _remove_empty_deployment() -> None:
    from ray import serve

    serve.delete("empty")


def _under_faults(
    url: str, bodies: list[bytes], expected: np.ndarray, model: Any, folder: str, seconds: int
) -> Row:
    """The new model's labels are ten higher, so every answer shows which version made it."""
    first = load(url, bodies, 1, 0.1)[0][3]
    workers = [p for p in psutil.Process().children(True) if p.name().startswith("ray::WorkerAct")]
    threading.Timer(seconds / 6, workers[0].kill).start()
    threading.Timer(seconds / 2, model.save, [folder]).start()
    replies = load(url, bodies, 8, seconds)
    good = [reply for reply in replies if reply[1] == 200]
    wrong = sum(
        json.loads(r[2])["predictions"] != [expected[r[0]] + 10 * (r[3] != first)] for r in good
    )
    assert not wrong, "a served answer is wrong"
    return (
        f"{seconds} s of load across a worker kill and a version swap",
        f"{len(replies):,} requests, {sum(r[3] != first for r in good):,} on the new version: "
        f"{wrong} wrong, {len(replies) - len(good)} failed, "
        f"longest {max(r[4] for r in replies):.1f} s",
        "none wrong, none failed by the swap",
    )
