"""Answer the requests that arrive together with one call of the model."""

import asyncio
from dataclasses import dataclass

import numpy as np

from raykern.models.fitted import hosted_fits
from raykern.models.model import Answers, Outputs
from raykern.serving.versions import Version

BATCH_ROWS = 2048  # a larger batch is hardly quicker a row, and delays those behind it
INLINE_ROWS = 4  # in the replica's own memory, these take less than a thread takes to wake
AT_ONCE = 2  # one batch is routed while another is at the workers


@dataclass
class _Waiting:
    version: Version
    outputs: Outputs
    rows: np.ndarray
    answer: asyncio.Future


class Batcher:
    """A lone request goes at once. Those that come while the model is busy share the next batch.

    Rows are checked before they get here, and a batch never spans two versions.
    """

    def __init__(self) -> None:
        self._waiting: list[_Waiting] = []
        self._running: set[asyncio.Task] = set()

    async def submit(self, version: Version, outputs: Outputs, rows: np.ndarray) -> Answers:
        is_quick = len(rows) <= INLINE_ROWS and not (outputs.std or outputs.needs_distribution)
        if is_quick and all(fit.is_direct for fit in hosted_fits(version.model)):
            return version.predictor.answers(rows, outputs)
        request = _Waiting(version, outputs, rows, asyncio.get_running_loop().create_future())
        self._waiting.append(request)
        self._start()
        return await request.answer

    def _start(self) -> None:
        self._waiting = [request for request in self._waiting if not request.answer.done()]
        queued = sum(len(request.rows) for request in self._waiting)
        # Small requests gain more from sharing a batch than from overlapping with one.
        if not queued or len(self._running) >= (AT_ONCE if queued >= BATCH_ROWS // 8 else 1):
            return
        first, batch, rest, size = self._waiting[0], [], [], 0
        for request in self._waiting:
            alike = request.version is first.version and request.outputs == first.outputs
            if alike and size < BATCH_ROWS:
                batch.append(request)
                size += len(request.rows)
            else:
                rest.append(request)
        self._waiting = rest
        task = asyncio.create_task(self._answer(batch))
        self._running.add(task)
        task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task) -> None:
        self._running.discard(task)
        self._start()

    async def _answer(self, batch: list[_Waiting]) -> None:
        first = batch[0]
        rows = np.concatenate([request.rows for request in batch]) if batch[1:] else first.rows
        try:
            answers = await asyncio.to_thread(first.version.predictor.answers, rows, first.outputs)
        except Exception as error:
            for request in batch:
                if not request.answer.done():
                    request.answer.set_exception(error)
            return
        start = 0
        for request in batch:
            part = slice(start, start := start + len(request.rows))
            if not request.answer.done():
                request.answer.set_result({key: values[part] for key, values in answers.items()})
