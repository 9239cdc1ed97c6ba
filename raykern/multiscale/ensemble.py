"""A model together with the workers that hold its clusters: the query path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from raykern.clustering.router import Cover
from raykern.kernels.scaling import Turn
from raykern.multiscale import queries
from raykern.multiscale.blend import blend_weights, weight_gradients
from raykern.multiscale.draws import Draws
from raykern.multiscale.model import ClusterModel
from raykern.parallel.chunks import row_slices
from raykern.parallel.placement import Placement
from raykern.parallel.progress import report
from raykern.parallel.threads import one_blas_thread

BATCH_BYTES = 64 << 20  # large enough to give every cluster a share worth a call


@dataclass(frozen=True)
class Ensemble:
    model: ClusterModel
    placement: Placement

    def predict(self, X: np.ndarray) -> np.ndarray:
        """coarse(x) + Σⱼ weightⱼ(x) shareⱼ clusterⱼ(x), (n, t)."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, values = self._gather(points, queries.value)
            total = _blended(cover, weights * self._shares(cover), values)
            return self.model.coarse.predict(points) + total

        return self._in_batches(X, batch, 2)

    def predict_with_std(self, X: np.ndarray) -> np.ndarray:
        """(n, 4, t): the prediction; the standard deviation of a new observation about it; the
        squared power function; and the standard deviation of the function itself.

        Overlapping clusters share most rows, so deviations are averaged.
        """
        coarse, local = self.model.coarse, self.model.plan.local

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, answers = self._gather(points, queries.value_and_std)
            values, amplitudes, latent = answers.transpose(1, 0, 2)
            unknown = latent
            if coarse.posterior is not None:
                unknown = self._pooled(cover, latent, coarse.posterior.variances(points))
            trend = coarse.predict(points)
            noise = local.alpha / local.likelihood.curvature(values + trend[cover.rows])
            stds, of_function = (np.sqrt(v) * amplitudes for v in (latent + noise, unknown))
            terms = values * self._shares(cover)[:, None], stds, latent, of_function
            answers = _blended(cover, weights, np.stack(terms, axis=1))
            answers[:, 0] += trend
            return answers

        return self._in_batches(X, batch, 8)

    def gradient_std(self, X: np.ndarray, turn: Turn | None) -> np.ndarray:
        """The standard deviations of the function's derivatives, in X's units: (n, t, d)."""
        posterior = self.model.coarse.posterior

        def along(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
            both = np.stack([points, directions], axis=1)
            cover, weights, answers = self._gather(points, queries.slope_variance, both)
            amplitudes, variances = answers.transpose(1, 0, 2)
            if posterior is not None:
                of_coarse = posterior.slope_variances(points, directions)
                variances = self._pooled(cover, variances, of_coarse)
            return _blended(cover, weights, np.sqrt(variances) * amplitudes)

        def batch(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            tangents = self.model.plan.scaling.tangents(rows, turn)
            return np.stack([along(points, each) for each in tangents], axis=2)

        return self._in_batches(X, batch, X.shape[1] ** 2)

    def deviations(self, X: np.ndarray, draws: Draws) -> np.ndarray:
        """Joint draws of the function less the prediction, (n, t, draws)."""
        posterior, settings = self.model.coarse.posterior, self.model.plan.local

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, answers = self._gather(points, draws)
            if posterior is None:
                return _blended(cover, weights, answers)
            shares, amplitudes = self._shares(cover), self._gather(points, queries.amplitude)[2]
            rest = _blended(cover, weights * self._left(cover) ** 0.5, amplitudes)[:, :, None]
            of_coarse = draws.of_coarse(posterior, settings, points)
            return _blended(cover, weights * shares**0.5, answers) + rest * of_coarse

        return self._in_batches(X, batch, len(draws.numbers))

    def _shares(self, cover: Cover) -> np.ndarray:
        return self.model.shares[cover.clusters]

    def _pooled(self, cover: Cover, of_clusters: np.ndarray, of_coarse: np.ndarray) -> np.ndarray:
        """Each pair's variance. What a cluster leaves to the coarse level is as sure as that is."""
        shares = self._shares(cover)[:, None]
        return shares * of_clusters + (self._left(cover) * of_coarse[cover.rows])[:, None]

    def _left(self, cover: Cover) -> np.ndarray:
        """The factor on the coarse level's variance, where a cluster's amplitude scales it."""
        return (1 - self._shares(cover)) * self.model.quietness[cover.clusters]

    def nearest_targets(self, X: np.ndarray) -> np.ndarray:
        """The targets of the nearest training row that a covering cluster holds, (n, t)."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, nearest = self._gather(points, queries.nearest_target)
            order = np.lexsort((np.where(weights > 0, nearest[:, 0], np.inf), cover.rows))
            return nearest[order[np.unique(cover.rows[order], return_index=True)[1]], 1:]

        return self._in_batches(X, batch, 4)

    def holds(self, X: np.ndarray, loose: np.ndarray) -> np.ndarray:
        """Whether each row is a training row, to rounding, in all but the `loose` columns."""
        scaling, ignored = self.model.plan.scaling, None
        if loose.any():
            axes = np.eye(X.shape[1]) if scaling.projection is None else scaling.projection
            ignored = np.linalg.qr((axes[loose] / scaling.length).T)[0]

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, _, is_held = self._gather(points, partial(queries.is_held, ignored))
            return _sum_by_row(cover, is_held) > 0

        return self._in_batches(X, batch, 2)

    def error_bound(self, X: np.ndarray, norm: np.ndarray | None) -> np.ndarray:
        """Σⱼ weightⱼ powerⱼ(x) ‖f‖, plus how far the coarse level moves the plain fit; (n, t)."""

        def batch(_: np.ndarray, points: np.ndarray) -> np.ndarray:
            power, estimated, moved = self._blend(points, queries.bound_terms).transpose(1, 0, 2)
            if self.model.plan.local.pools:
                cover, weights, values = self._gather(points, queries.value)
                moved -= _blended(cover, weights * (1 - self._shares(cover)), values)
            moved = np.abs(moved + self.model.coarse.predict(points))
            return moved + (estimated if norm is None else power * norm)

        return self._in_batches(X, batch, 6)

    def gradient(self, X: np.ndarray) -> np.ndarray:
        """∇coarse + Σⱼ (weightⱼ ∇clusterⱼ + clusterⱼ ∇weightⱼ), in X's units: (n, t, d)."""
        plan = self.model.plan

        def batch(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
            cover, weights, answers = self._gather(points, queries.value_and_gradient)
            answers *= self._shares(cover)[:, None, None]
            gradients = weight_gradients(cover, plan.router.depth_gradients(points, cover))
            terms = (
                weights[:, None, None] * answers[:, :, 1:] + answers[:, :, :1] * gradients[:, None]
            )
            total = self.model.coarse.gradient(points) + _sum_by_row(cover, terms)
            return plan.scaling.pull_back(rows, total)

        return self._in_batches(X, batch, 6 * X.shape[1])

    def warm_up(self) -> None:
        """Load every cluster and all compiled code now, so that no request waits for them."""
        plan = self.model.plan
        self.predict(np.tile(plan.scaling.shift, (2, 1)))
        point = plan.points(plan.scaling.shift[None])
        self.placement.ask(
            "query",
            range(plan.router.n_clusters),
            lambda held: (queries.value, point, [(j, [0]) for j in held]),
        )

    def _in_batches(self, X: np.ndarray, batch: Callable, per_target: int) -> np.ndarray:
        width, parts = max(X.shape[1], per_target * self.model.n_targets, 32), []
        with one_blas_thread():
            for rows in row_slices(len(X), 8 * width, BATCH_BYTES):
                report("Predicting", rows.start, len(X))
                parts.append(batch(X[rows], self.model.plan.points(X[rows])))
        report("Predicting", len(X), len(X))
        return np.concatenate(parts)

    def _blend(self, points: np.ndarray, question: Callable) -> np.ndarray:
        return _blended(*self._gather(points, question))

    def _gather(
        self, points: np.ndarray, question: Callable, sent: np.ndarray | None = None
    ) -> tuple[Cover, np.ndarray, np.ndarray]:
        """The cover, and each pair's weight and answer. Pairs of no weight are not asked.

        The question gets the rows of `sent`, if that holds more than the points."""
        cover = self.model.plan.router.cover(points)
        weights = blend_weights(cover)
        asked = cover.only(used := weights > 0)
        rows = {cluster: asked.rows[pairs] for cluster, pairs in asked.runs().items()}

        def request(held: list[int]) -> tuple:
            wanted = np.zeros(len(points), bool)
            for cluster in held:
                wanted[rows[cluster]] = True
            position = np.cumsum(wanted) - 1
            return (
                question,
                (points if sent is None else sent)[wanted],
                [(j, position[rows[j]]) for j in held],
            )

        answers = self.placement.ask("query", rows, request)
        values = np.concatenate([answers[cluster] for cluster in rows])
        by_pair = np.zeros((len(weights), *values.shape[1:]))
        by_pair[used] = values
        return cover, weights, by_pair


def _blended(cover: Cover, weights: np.ndarray, answers: np.ndarray) -> np.ndarray:
    return _sum_by_row(cover, (answers.T * weights).T)


def _sum_by_row(cover: Cover, terms: np.ndarray) -> np.ndarray:
    order = np.argsort(cover.rows, kind="stable")
    return np.add.reduceat(terms[order], np.flatnonzero(np.diff(cover.rows[order], prepend=-1)))
