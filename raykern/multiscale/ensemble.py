"""A model together with the workers that hold its clusters: the query path."""

import os
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from raykern.kernels.machine import one_blas_thread
from raykern.kernels.tiles import row_slices
from raykern.multiscale.blend import blend_weights
from raykern.multiscale.coordinator import Coordinator
from raykern.multiscale.local import Report
from raykern.multiscale.model import Model
from raykern.multiscale.options import Options
from raykern.multiscale.placement import Placement
from raykern.multiscale.pool import Pool, Progress, WorkerLostError, no_progress
from raykern.multiscale.rows import Rows
from raykern.multiscale.schedule import ATTEMPTS, gave_up
from raykern.multiscale.worker import NotHeldError
from raykern.store.checkpoint import Checkpoint

BATCH_BYTES = 64 << 20


class Ensemble:
    model: Model

    def __init__(self, pool: Pool):
        self.pool = pool
        self.token = os.urandom(8).hex()
        me = weakref.proxy(self)  # without a cycle, workers end as soon as their model does
        self.placement = Placement(pool, self.token, lambda: me.model.parts)

    def fit(
        self, rows: Rows, options: Options, progress: Progress, checkpoint: Checkpoint | None
    ) -> list[Report]:
        fit = self.pool.coordinate(Coordinator(rows, options, self.token, checkpoint), progress)
        self.model, self.placement.workers = fit.model, fit.placement
        return fit.reports

    def predict(self, X: np.ndarray, progress: Progress = no_progress) -> np.ndarray:
        """coarse(x) + Σⱼ weightⱼ(x) clusterⱼ(x), (n, t)."""
        out = np.empty((len(X), len(self.model.coarse.offset)))
        width = max(X.shape[1], 2 * out.shape[1], 32)
        with one_blas_thread():
            for rows in row_slices(len(X), 8 * width, BATCH_BYTES):
                progress("Predicting", rows.start, len(X))
                out[rows] = self._predict_batch(self.model.plan.points(X[rows]))
        progress("Predicting", len(X), len(X))
        return out

    def _predict_batch(self, points: np.ndarray) -> np.ndarray:
        shares = self._shares(points)

        def request(clusters: list[int]) -> tuple:
            wanted = np.zeros(len(points), bool)
            for cluster in clusters:
                wanted[shares[cluster][0]] = True
            position = np.cumsum(wanted) - 1
            return points[wanted], [(j, position[shares[j][0]]) for j in clusters]

        values = self.ask("predict", shares, request)
        out = self.model.coarse.predict(points)
        for cluster, (rows, weights) in shares.items():
            out[rows] += weights[:, None] * values[cluster]
        return out

    def _shares(self, points: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each cluster that has a say, its rows of the batch and its weights there."""
        cover = self.model.plan.router.cover(points)
        weights = blend_weights(cover, len(points))
        used = weights > 0
        clusters, starts = np.unique(cover.clusters[used], return_index=True)
        rows, weights = np.split(cover.rows[used], starts[1:]), weights[used]
        return dict(zip(clusters.tolist(), zip(rows, np.split(weights, starts[1:]))))

    def ask(
        self, method: str, clusters: Iterable[int], request: Callable[[list[int]], tuple]
    ) -> dict[int, Any]:
        """Call `method(token, *request(its clusters))` on each worker; one answer a cluster."""
        answers: dict[int, Any] = {}
        unanswered = list(clusters)
        for _ in range(ATTEMPTS):
            calls = [
                (worker, held, self.pool.submit(worker, method, self.token, *request(held)))
                for worker, held in self.placement.group(unanswered).items()
            ]
            for worker, held, future in calls:
                try:
                    answers.update(zip(held, future.result()))
                except (WorkerLostError, NotHeldError):
                    self.placement.lost(worker, held)
            unanswered = [cluster for cluster in unanswered if cluster not in answers]
            if not unanswered:
                return answers
        raise gave_up(f"Cluster {unanswered[0]}")


def release(pool: Pool, token: str) -> None:
    """Free a model's clusters, on workers that other models may share, and give up the pool."""
    if pool.usable():
        with suppress(RuntimeError):  # no new thread starts while the interpreter exits
            for worker in range(len(pool)):
                pool.submit(worker, "drop", token)
    pool.close()
