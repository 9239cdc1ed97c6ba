"""What a request does, apart from HTTP's routes and Serve's deployment."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import numpy as np
from ray.exceptions import RayError, RayTaskError

from raykern.columns.checks import require_flag, require_option
from raykern.columns.conditions import condition_rows
from raykern.parallel.pool import NoWorkerError, Result, WorkerLostError
from raykern.sampling.sampler import FittedSampler
from raykern.serving import json_body
from raykern.serving.batching import Batcher
from raykern.serving.errors import RequestError, as_bad_request, require_few_rows
from raykern.serving.exchange import Exchange, Reply
from raykern.serving.journal import Journal
from raykern.serving.keeper import KeeperClient, StaleVersionError
from raykern.serving.meters import Meters
from raykern.serving.settings import Settings
from raykern.serving.versions import Version, Watcher

WAIT_SECONDS = 30  # long enough for a killed worker to restart and reload
INLINE_BYTES = 1 << 16  # larger bodies are parsed off the event loop
_WORKER_ERRORS = NoWorkerError, WorkerLostError, StaleVersionError, RayError
_TRANSIENT_ERRORS = TimeoutError, ConnectionError, *_WORKER_ERRORS


class Service:
    def __init__(self, settings: Settings, app_name: str):
        self.settings, self.journal, self._batcher = settings, Journal(app_name), Batcher()
        self._meters = Meters()
        self.versions: Watcher | KeeperClient = (
            Watcher(settings, self.journal)
            if settings.backend == "local"
            else KeeperClient(settings, app_name, self._meters.restarts.inc)
        )

    async def predict(self, version: Version, exchange: Exchange) -> Reply:
        start, is_large = time.perf_counter(), len(exchange.body) > INLINE_BYTES
        async with self._answering(version):
            with as_bad_request():
                most = self.settings.max_rows
                rows, outputs = await _run(is_large, exchange.read, version.predictor, most)
            answers = await self._batcher.submit(version, outputs, rows.coordinates)
            reply = await _run(is_large, exchange.write, version, answers, rows.warnings)
        self._meters.record(len(rows.coordinates), time.perf_counter() - start)
        return reply

    async def sample(self, version: Version, body: bytes) -> Reply:
        start = time.perf_counter()
        keys = ["n", "given", "independent", "random_state"]
        sampler, given = version.model, json_body.parse_object(body, keys)
        if not isinstance(sampler, FittedSampler):
            raise RequestError(400, f"A {sampler.inputs.owner} draws no samples. Use :predict.")
        n, seed, conditions = given.get("n", 1), given.get("random_state"), sampler.conditions
        async with self._answering(version):
            with as_bad_request('"given"'):
                require_flag("independent", independent := given.get("independent", False))
                require_option("n", n, count_from=1)
                require_option("random_state", seed, [None], count_from=0)
                if bool(conditions) != ("given" in given):
                    needs = "needs" if conditions else "takes no"
                    raise ValueError(f'This sampler {needs} "given".')
                rows = len(condition_rows(conditions, given["given"])) if conditions else 0
            require_few_rows(max(n, rows), self.settings.max_rows)
            state = np.random.default_rng() if seed is None else seed  # replicas must differ
            table = await asyncio.to_thread(sampler.draw, n, state, given.get("given"), independent)
        self._meters.record(n, time.perf_counter() - start)
        drawn = list(zip(*(column.to_pylist() for column in table.columns)))
        answer = {"samples": drawn, "columns": sampler.target_names}
        return Reply(json.dumps(answer, default=str).encode())

    @asynccontextmanager
    async def _answering(self, version: Version) -> AsyncIterator[None]:
        """A failure that a retry may mend is a 503, and any other is a 500."""
        try:
            async with asyncio.timeout(WAIT_SECONDS):
                yield
        except RequestError:
            raise
        except Exception as error:
            cause = error.cause if isinstance(error, RayTaskError) else error
            said = f"{type(cause).__name__}: {cause}".removesuffix(": ")
            if isinstance(cause, _TRANSIENT_ERRORS) or version.name != self.versions.current.name:
                self.journal.say(f"A request found no worker (503). {said}", logging.WARNING)
                raise RequestError(503, "The model's workers are not ready. Try again.") from None
            self.journal.say(f"A request failed (500). {said}", logging.ERROR, error)
            message = "The server failed, and a retry will not help. Its log has the cause."
            raise RequestError(500, message) from None


async def _run(in_thread: bool, function: Callable[..., Result], *arguments: object) -> Result:
    return await asyncio.to_thread(function, *arguments) if in_thread else function(*arguments)
