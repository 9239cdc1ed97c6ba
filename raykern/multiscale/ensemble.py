"""A model together with the workers that hold its clusters: the query path."""

import os
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from raykern.clustering.router import Cover
from raykern.multiscale import queries
from raykern.multiscale.blend import blend_weights, weight_gradients
from raykern.multiscale.coordinator import Coordinator
from raykern.multiscale.local import Report
from raykern.multiscale.model import Model
from raykern.multiscale.options import Options
from raykern.multiscale.rows import Rows
from raykern.multiscale.worker import NotHeldError
from raykern.parallel.chunks import row_slices
from raykern.parallel.placement import Placement
from raykern.parallel.pool import Pool, Progress, WorkerLostError, no_progress
from raykern.parallel.schedule import ATTEMPTS, gave_up
from raykern.parallel.threads import one_blas_thread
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

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            return self.model.coarse.predict(points) + self._blend(points)

        return self._in_batches(X, batch, 2, progress)

    def predict_with_std(self, X: np.ndarray, progress: Progress = no_progress) -> np.ndarray:
        """(n, 2, t). Overlapping clusters share most rows, so their deviations are averaged."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            both = self._blend(points, queries.value_and_std)
            both[:, 0] += self.model.coarse.predict(points)
            return both

        return self._in_batches(X, batch, 4, progress)

    def nearest_targets(self, X: np.ndarray) -> np.ndarray:
        """The targets of the nearest training row that a covering cluster holds, (n, t)."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, found = self._gather(points, queries.nearest_target)
            order = np.lexsort((np.where(weights > 0, found[:, 0], np.inf), cover.rows))
            return found[order[np.unique(cover.rows[order], return_index=True)[1]], 1:]

        return self._in_batches(X, batch, 4, no_progress)

    def error_bound(self, X: np.ndarray, norm: np.ndarray | None) -> np.ndarray:
        """Σⱼ weightⱼ powerⱼ(x) ‖f‖, plus how far the coarse level moves the plain fit; (n, t)."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            power, estimated, moved = self._blend(points, queries.bound_terms).transpose(1, 0, 2)
            moved = np.abs(moved + self.model.coarse.predict(points))
            return moved + (estimated if norm is None else power * norm)

        return self._in_batches(X, batch, 6, no_progress)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """∇coarse + Σⱼ (weightⱼ ∇clusterⱼ + clusterⱼ ∇weightⱼ), in X's units: (n, t, d)."""
        plan = self.model.plan

        def batch(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, found = self._gather(points, queries.value_and_gradient)
            slopes = weight_gradients(cover, plan.router.depth_gradients(points, cover))
            terms = weights[:, None, None] * found[:, :, 1:] + found[:, :, :1] * slopes[:, None]
            total = self.model.coarse.gradient(points) + _sum_by_row(cover, terms)
            return plan.scaling.pull_back(rows, total)

        return self._in_batches(X, batch, 6 * X.shape[1], no_progress)

    def _in_batches(
        self, X: np.ndarray, batch: Callable, per_target: int, progress: Progress
    ) -> np.ndarray:
        width, parts = max(X.shape[1], per_target * self.model.n_targets, 32), []
        with one_blas_thread():
            for rows in row_slices(len(X), 8 * width, BATCH_BYTES):
                progress("Predicting", rows.start, len(X))
                parts.append(batch(X[rows], self.model.plan.points(X[rows])))
        progress("Predicting", len(X), len(X))
        return np.concatenate(parts)

    def _blend(self, points: np.ndarray, question: Callable | None = None) -> np.ndarray:
        cover, weights, found = self._gather(points, question)
        return _sum_by_row(cover, (found.T * weights).T)

    def _gather(
        self, points: np.ndarray, question: Callable | None
    ) -> tuple[Cover, np.ndarray, np.ndarray]:
        """The cover, and each pair's weight and answer. Pairs of no weight are not asked."""
        cover = self.model.plan.router.cover(points)
        weights = blend_weights(cover)
        used = np.flatnonzero(weights > 0)
        clusters, starts = np.unique(cover.clusters[used], return_index=True)
        rows = dict(zip(clusters.tolist(), np.split(cover.rows[used], starts[1:])))
        rest = () if question is None else (question, self.model.plan.local)

        def request(held: list[int]) -> tuple:
            wanted = np.zeros(len(points), bool)
            for cluster in held:
                wanted[rows[cluster]] = True
            position = np.cumsum(wanted) - 1
            return points[wanted], [(j, position[rows[j]]) for j in held], *rest

        answers = self.ask("predict" if question is None else "query", rows, request)
        values = np.concatenate([answers[cluster] for cluster in rows])
        found = np.zeros((len(weights), *values.shape[1:]))
        found[used] = values
        return cover, weights, found

    def ask(
        self, method: str, clusters: Iterable[int], request: Callable[[list[int]], tuple]
    ) -> dict[int, Any]:
        """Call `method(token, *request(its clusters))` on each worker; one answer a cluster."""
        answers: dict[int, Any] = {}
        unanswered = list(clusters)
        losses = 0
        while losses < ATTEMPTS:  # a cluster that only moved costs no attempt
            calls = [
                (worker, held, self.pool.submit(worker, method, self.token, *request(held)))
                for worker, held in self.placement.group(unanswered).items()
            ]
            emptied = False
            for worker, held, future in calls:
                try:
                    answers.update(zip(held, future.result()))
                except (WorkerLostError, NotHeldError):
                    emptied |= self.placement.lost(worker, held)
            losses += emptied
            unanswered = [cluster for cluster in unanswered if cluster not in answers]
            if not unanswered:
                return answers
        raise gave_up(f"Cluster {unanswered[0]}")


def _sum_by_row(cover: Cover, terms: np.ndarray) -> np.ndarray:
    order = np.argsort(cover.rows, kind="stable")
    return np.add.reduceat(terms[order], np.flatnonzero(np.diff(cover.rows[order], prepend=-1)))


def release(pool: Pool, token: str) -> None:
    """Free a model's clusters, on workers that other models may share, and give up the pool."""
    if pool.usable():
        with suppress(RuntimeError):  # no new thread starts while the interpreter exits
            for worker in range(len(pool)):
                pool.submit(worker, "drop", token)
    pool.close()
