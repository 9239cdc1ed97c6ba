"""The Coordinator: it plans on a sample, and directs the workers' passes over the rows."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.router import Cover, Router
from raykern.kernels.machine import one_blas_thread
from raykern.kernels.tiles import row_slices
from raykern.multiscale.coarse import LEAST_RIDGE, CoarseModel
from raykern.multiscale.local import Members, Report
from raykern.multiscale.model import Model, SharedPart
from raykern.multiscale.options import Options
from raykern.multiscale.plan import make_plan, sample_rows
from raykern.multiscale.pool import Pool, Progress
from raykern.multiscale.schedule import map_in_order, run_tasks
from raykern.solvers.least_squares import Basis, normal_equations, solve_normal_equations


@dataclass(frozen=True)
class Fit:
    """A model, and the worker that holds each of its clusters."""

    model: Model
    placement: dict[int, int]
    reports: list[Report]


def survey_block(
    points: np.ndarray, targets: np.ndarray, router: Router, basis: Basis | None
) -> tuple[Cover, np.ndarray | float]:
    """A worker's share of the first pass: who holds each row, and the coarse level's sums."""
    return router.cover(points), 0.0 if basis is None else normal_equations(basis, points, targets)


@dataclass(frozen=True)
class Coordinator:
    """The fit of X (n, d) to targets (n, t). Its workers keep the clusters under `token`."""

    X: np.ndarray
    targets: np.ndarray
    options: Options
    token: str

    def __call__(self, pool: Pool, progress: Progress) -> Fit:
        with one_blas_thread():
            return self._fit(pool, progress)

    def _fit(self, pool: Pool, progress: Progress) -> Fit:
        X, targets, (n_rows, n_columns) = self.X, self.targets, self.X.shape
        sample = sample_rows(n_rows, n_columns, self.options)
        part = slice(None) if len(sample) == n_rows else sample
        plan, basis, points = make_plan(
            X[part], targets[part], n_rows, self.options, lambda name: progress(name, 0, None)
        )
        if len(points) < n_rows:
            points = plan.points(X)
        offset = targets[part].mean(axis=0) * (self.options.coarse is not None)

        blocks = list(row_slices(n_rows, 4 * max(n_columns, 64), 12 << 20))

        def block(i: int) -> tuple:
            return survey_block, points[blocks[i]], targets[blocks[i]] - offset, plan.router, basis

        covers, sums = [], np.zeros(())
        surveys = map_in_order(pool, len(blocks), block, "Coarse level", progress)
        for i, (cover, block_sums) in enumerate(surveys):
            covers.append(replace(cover, rows=cover.rows + blocks[i].start))
            sums = sums + block_sums
        coef = np.empty((0, len(offset)))
        if basis is not None:
            coef = solve_normal_equations(basis, sums, max(plan.local.alpha, LEAST_RIDGE))
        coarse = CoarseModel(offset, basis, coef)

        clusters = np.concatenate([cover.clusters for cover in covers])
        order = np.argsort(clusters, kind="stable")
        bounds = np.searchsorted(clusters[order], np.arange(plan.router.n_clusters + 1))
        ids = np.concatenate([cover.rows for cover in covers])[order]
        own = np.concatenate([cover.depths == 1 for cover in covers])[order]

        def cluster(j: int) -> tuple:
            held = slice(bounds[j], bounds[j + 1])
            members = Members(ids[held], own[held], points[ids[held]], targets[ids[held]])
            return self.token, j, members, plan.local, coarse

        tasks = range(plan.router.n_clusters)
        done = sorted(run_tasks(pool, "fit", tasks, cluster, "Factoring clusters", progress))
        outlines, reports = zip(*(result for _, _, result in done))
        parts = tuple(SharedPart(outline, points) for outline in outlines)
        placement = {j: worker for j, worker, _ in done}
        return Fit(Model(plan, coarse, parts, n_rows), placement, list(reports))
