"""What a request does, apart from HTTP's routes and Serve's deployment."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from ray.serve import metrics

from raykern.columns.checks import require_finite, require_option
from raykern.columns.conditions import condition_rows
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.sampler import FittedSampler
from raykern.serving import arrow_body, json_body
from raykern.serving.batching import Batcher
from raykern.serving.errors import RequestError, require_few_rows
from raykern.serving.keeper import KeeperClient
from raykern.serving.settings import Settings
from raykern.serving.versions import Version, Watcher

WAIT_SECONDS = 30  # long enough for a killed worker to restart and reload
INLINE_BYTES = 1 << 16  # larger bodies are parsed off the event loop
OUTPUTS = ["probabilities", "std"]
log = logging.getLogger("ray.serve")


class Service:
    def __init__(self, settings: Settings, app_name: str):
        self.settings, self._batcher = settings, Batcher()
        self._rows = metrics.Counter("raykern_rows", "Rows answered.")
        self._restarts = metrics.Counter("raykern_worker_restarts", "Lost workers reloaded.")
        self._latency = metrics.Histogram(
            "raykern_latency_ms", "Time to answer.", boundaries=[2.0**k for k in range(15)]
        )
        self.versions: Watcher | KeeperClient = (
            Watcher(settings)
            if settings.backend == "local"
            else KeeperClient(settings, app_name, lambda count: count and self._restarts.inc(count))
        )

    async def predict(
        self, body: bytes, arrow_in: bool, arrow_out: bool, query: Mapping[str, str]
    ) -> tuple[bytes, Version]:
        start, version = time.perf_counter(), self.versions.current
        large = len(body) > INLINE_BYTES
        rows, outputs = await _run(large, self._read, version.model, body, arrow_in, query)
        answers = await _patiently(self._batcher.submit(version, outputs, rows))
        content = await _run(large, _write, version.model, answers, arrow_out)
        self._rows.inc(len(rows))
        self._latency.observe(1000 * (time.perf_counter() - start))
        return content, version

    async def sample(self, body: bytes) -> tuple[bytes, Version]:
        version = self.versions.current
        sampler, given = version.model, json_body.parse_object(body, ["n", "given", "random_state"])
        if not isinstance(sampler, FittedSampler):
            raise RequestError(400, f"A {sampler.inputs.owner} draws no samples. Use :predict.")
        n, seed, conditions = given.get("n", 1), given.get("random_state"), sampler.conditions
        try:
            require_option("n", n, count_from=1)
            require_option("random_state", seed, [None], count_from=0)
            if bool(conditions) != ("given" in given):
                raise ValueError(f'This sampler {"needs" if conditions else "takes no"} "given".')
            rows = len(condition_rows(conditions, given["given"])) if conditions else 0
        except (ValueError, TypeError, OverflowError, pa.ArrowException) as error:
            raise RequestError(400, str(error)[:300]) from None
        require_few_rows(max(n, rows), self.settings.max_rows)
        state = np.random.default_rng() if seed is None else seed  # replicas must not draw alike
        table = await _patiently(asyncio.to_thread(sampler.draw, n, state, given.get("given")))
        self._rows.inc(n)
        drawn = list(zip(*(column.to_pylist() for column in table.columns)))
        answer = {"samples": drawn, "columns": sampler.target_names}
        return json.dumps(answer, default=str).encode(), version

    def _read(
        self, model: Handle, body: bytes, arrow: bool, query: Mapping[str, str]
    ) -> tuple[np.ndarray, Outputs]:
        given: dict[str, Any] = dict(query)
        if unknown := given.keys() - OUTPUTS:
            raise RequestError(400, f"Unknown option {unknown.pop()[:60]!r}. There are: {OUTPUTS}.")
        if not arrow:
            given |= json_body.parse_object(body, ["instances", *OUTPUTS])
        instances, most = given.pop("instances", None), self.settings.max_rows
        outputs = Outputs(*(_flag(key, given.get(key, False)) for key in OUTPUTS))
        try:
            model.require_outputs(outputs)
            if arrow:
                rows = arrow_body.arrow_rows(body, model, most)
            else:
                rows = json_body.instance_rows(instances, model, most)
            require_finite(rows, "The request", model.inputs.names)
        except (ValueError, pa.ArrowException) as error:
            raise RequestError(400, str(error)[:300]) from None
        return rows, outputs


async def _run(in_thread: bool, function: Callable, *arguments: Any) -> Any:
    return await asyncio.to_thread(function, *arguments) if in_thread else function(*arguments)


async def _patiently(work: Any) -> Any:
    try:
        async with asyncio.timeout(WAIT_SECONDS):
            return await work
    except Exception:
        log.exception("A request could not be answered.")
        raise RequestError(503, "The model's workers are not ready. Try again.") from None


def _flag(name: str, value: Any) -> bool:
    text = str(value).lower() if isinstance(value, str | int) else ""
    if text not in ("true", "1", "false", "0"):
        raise RequestError(400, f"{name} must be true or false.")
    return text in ("true", "1")


def _write(model: Handle, answers: Answers, arrow: bool) -> bytes:
    if arrow:
        return arrow_body.arrow_bytes(model.as_columns(answers))
    if "probabilities" in answers and model.classes is not None:
        answers = {**answers, "classes": model.classes}
    return json.dumps(
        {key: _plain(values) for key, values in answers.items()}, default=str
    ).encode()


def _plain(values: np.ndarray) -> list:
    return (values.astype(str) if values.dtype.kind in "MmS" else values).tolist()
