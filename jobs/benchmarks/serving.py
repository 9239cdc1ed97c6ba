"""Serving, on loopback."""

import json
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

import raykern
from jobs.benchmarks.harness import Row, Settings, smooth_rows, timed
from jobs.benchmarks.http_load import JSON, empty_deployment, load
from jobs.benchmarks.real_tables import diamonds
from raykern.serving.arrow_body import MEDIA_TYPE, arrow_bytes
from raykern.serving.server import serving
from raykern.serving.settings import Settings as ServerSettings
from raykern.serving.v2 import JSON_LENGTH

TURNS = 7  # the contestants take turns, since the machine's speed drifts


def run(settings: Settings) -> Iterator[Row]:
    from ray import serve

    X, y, X_test, _ = settings.digits()
    X_test, span = X_test[:1000], 0.05 if settings.quick else 1.0
    gems, prices = (own[: settings.size(50_000, 150)] for own in diamonds())
    digits = raykern.MultiscaleClassifier(backend="local", random_state=0).fit(X, y)
    table = raykern.MultiscaleRegressor(backend="local", random_state=0).fit(gems, prices)
    with tempfile.TemporaryDirectory() as folder:
        digits.save(folder)
        with serving(ServerSettings.checked({"model": folder, "name": "m"}), "127.0.0.1", 0) as own:
            urls = [f"{own.url}:predict", empty_deployment(own.url)]
            yield from _single_rows("MNIST", urls, X_test[:200].tolist(), span)
            yield from _batches(digits, X_test, urls, span)
            _swap(table, folder, urls[0], rows := gems[:200].to_dict("records"))
            yield from _single_rows("diamonds", urls, rows, span)
            count = settings.size(100_000, 50)
            model = raykern.MultiscaleRegressor("matern32", 0.01, None, count, backend="local")
            _swap(model.fit(*smooth_rows(8 * count, 2)), folder, urls[0], [[0, 0]])
            yield _idle(count, 60 * span)
            serve.delete("empty")


def _swap(model: Any, folder: str, url: str, rows: list) -> None:
    model.save(folder)
    body = json.dumps({"instances": rows[:1]}).encode()
    while load(url, [body], 1, 0)[0].status != 200:
        time.sleep(1)


def _milliseconds(url: str, bodies: list[bytes], span: float, headers: dict[str, str]) -> float:
    replies = load(url, bodies, 1, span, headers)
    assert all(reply.status == 200 for reply in replies), replies[0].content
    return 1000 * statistics.median(reply.seconds for reply in replies)


def _single_rows(name: str, urls: list[str], rows: list, span: float) -> Iterator[Row]:
    bodies = [json.dumps({"instances": [row]}).encode() for row in rows]
    turns = [[_milliseconds(url, bodies, span, JSON) for url in urls] for _ in range(TURNS)]
    ours, empty = np.median(turns, axis=0)
    yield (
        f"{name}, one row: median latency against an empty deployment",
        f"{ours / empty:.2f}× ({ours:.1f} and {empty:.1f} ms)",
    )
    turns = [[len(load(url, bodies, 32, 2 * span)) for url in urls] for _ in range(3)]
    ours, empty = np.median(turns, axis=0) / (2 * span)
    yield (
        f"{name}, one row: requests a second from 32 clients",
        f"{ours:.0f}, and the empty deployment {empty:.0f}",
    )


def _batches(model: Any, X: np.ndarray, urls: list[str], span: float) -> Iterator[Row]:
    arrow = arrow_bytes({"row": pa.FixedSizeListArray.from_arrays(X.ravel(), X.shape[1])})
    X = X.astype(np.float32)
    tensor = {"name": "rows", "shape": X.shape, "datatype": "FP32"}
    inputs = [tensor | {"parameters": {"binary_data_size": X.nbytes}}]
    head = json.dumps({"inputs": inputs, "parameters": {"binary_data_output": True}}).encode()
    infer = urls[0].replace("/v1/", "/v2/").replace(":predict", "/infer")
    for name, url, body, headers in (
        ("Arrow", f"{urls[0]}?probabilities=true", arrow, {"Content-Type": MEDIA_TYPE}),
        ("V2 binary", infer, head + X.tobytes(), {JSON_LENGTH: str(len(head))}),
    ):
        if name == "Arrow":
            answer = pa.ipc.open_stream(load(url, [body], 1, 0, headers)[0].content).read_all()
            assert np.allclose(
                np.column_stack(answer.columns[1:]), model.predict_proba(X), atol=1e-5
            )
        turns = [
            [
                *(_milliseconds(own, [body], span, headers) for own in (url, urls[1])),
                1000 * statistics.median(timed(model.predict_proba, X)[1] for _ in range(9)),
            ]
            for _ in range(TURNS)
        ]
        ours, empty, library = np.median(turns, axis=0)
        yield (
            f"MNIST, {len(X)} rows as {name}: against the library plus the empty deployment",
            f"{ours / (library + empty):.2f}× ({ours:.0f} ms; {library:.0f} and {empty:.0f})",
        )


def _idle(n_clusters: int, seconds: float) -> Row:
    """Any Ray actor ticks while idle, so ours are shown beside one that does nothing at all."""
    import ray

    class Nothing:
        pass

    nothing = ray.remote(num_cpus=0)(Nothing).remote()

    titles = {}

    def used() -> dict[Any, float]:
        found = {}
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                titles[process] = " ".join(process.cmdline())  # which a zombie refuses
                found[process] = sum(process.cpu_times()[:2])
        return found

    time.sleep(seconds)  # for the old version to be retired
    before, _, after = used(), time.sleep(seconds), used()  # type: ignore[func-returns-value]
    shares = {p: (after[p] - before[p]) / seconds for p in before.keys() & after.keys()}

    def of(*words: str) -> list[float]:
        return [own for p, own in shares.items() if any(word in titles[p] for word in words)]

    ours, (floor,) = of("ServeReplica:raykern", "ray::Keeper", "ray::WorkerActor"), of("Nothing")
    added = sum(ours) - (len(ours) - 1) * floor - of("ServeReplica:empty")[0]
    ray.kill(nothing)
    return (
        f"idle, with {n_clusters:,} clusters: share of a core",
        f"{sum(ours):.1%} for raykern's {len(ours)} actors, or {added:+.1%} beyond empty ones; "
        f"{sum(shares.values()):.0%} with all of Ray and Serve",
    )
