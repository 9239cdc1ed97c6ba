"""A replica's metrics. They go to Ray in bursts, which keeps that work off a request's path."""

import asyncio

from ray.serve import metrics

BURST_SECONDS = 1.0


class Meters:
    def __init__(self) -> None:
        self.restarts = metrics.Counter("raykern_worker_restarts", "Lost workers reloaded.")
        self._rows = metrics.Counter("raykern_rows", "Rows answered.")
        self._latency = metrics.Histogram(
            "raykern_latency_ms", "Time to answer.", boundaries=[2.0**k for k in range(15)]
        )
        self._unsent: list[tuple[int, float]] = []

    def record(self, n_rows: int, seconds: float) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_later(BURST_SECONDS, self._send)
        self._unsent.append((n_rows, seconds))

    def _send(self) -> None:
        answered, self._unsent = self._unsent, []
        self._rows.inc(sum(n_rows for n_rows, _ in answered))
        for _, seconds in answered:
            self._latency.observe(1000 * seconds)
