"""The Coordinator: it plans on a sample, and directs the workers' two passes over the rows."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from raykern.kernels.stationary import Kernel
from raykern.linalg.least_squares import solve_normal_equations
from raykern.multiscale.coarse import LEAST_RIDGE, CoarseModel
from raykern.multiscale.local import Report
from raykern.multiscale.model import Model
from raykern.multiscale.options import Options
from raykern.multiscale.plan import make_plan
from raykern.multiscale.rows import Routing, Rows
from raykern.multiscale.saving import describe_kernel, read_head, write_head
from raykern.multiscale.worker import FitTask
from raykern.parallel.pool import Pool, Progress
from raykern.parallel.schedule import map_in_order, run_tasks
from raykern.parallel.threads import one_blas_thread
from raykern.store.checkpoint import Checkpoint
from raykern.store.folder import FolderWriter, is_saved, open_folder


@dataclass(frozen=True)
class Fit:
    """A model, and the worker that holds each of its clusters."""

    model: Model
    placement: dict[int, int]
    reports: list[Report]


@dataclass(frozen=True)
class Coordinator:
    """One fit. Its workers keep the clusters under `token`."""

    rows: Rows
    options: Options
    token: str
    checkpoint: Checkpoint | None = None

    def __call__(self, pool: Pool, progress: Progress) -> Fit:
        with one_blas_thread():
            head, routing = self._resume(pool, progress) or self._start(pool, progress)
            return self._factor(head, routing, pool, progress)

    def _start(self, pool: Pool, progress: Progress) -> tuple[Model, Routing]:
        X, targets = self.rows.sample(self.options)
        plan, basis, points = make_plan(
            X, targets, self.rows.shape[0], self.options, lambda name: progress(name, 0, None)
        )
        offset = targets.mean(axis=0) * plan.centred
        routing = self.rows.routing(plan, basis, offset, points, self.checkpoint)
        sums = _route(routing, pool, progress)
        coef, gram = np.empty((0, len(offset))), np.empty((0, 0))
        if basis is not None:
            coef = solve_normal_equations(basis, sums, max(plan.local.alpha, LEAST_RIDGE))
            gram = sums[:, : len(basis)]
        head = Model(plan, CoarseModel(offset, basis, coef), (), self.rows.shape[0], gram)
        if self.checkpoint is not None:
            with FolderWriter(self.checkpoint.at("plan")) as folder:
                folder.commit(write_head(head, folder, "model"))
        return head, routing

    def _resume(self, pool: Pool, progress: Progress) -> tuple[Model, Routing] | None:
        """The plan is read back, since another machine's rounding could lead to another."""
        if self.checkpoint is None:
            return None
        options = asdict(self.options)
        if isinstance(self.options.kernel, Kernel):
            options["kernel"] = describe_kernel(self.options.kernel)
        self.checkpoint.begin(options=options, **self.rows.fingerprint())
        if not is_saved(self.checkpoint.at("plan")):
            return None
        saved = open_folder(self.checkpoint.at("plan"))
        head = read_head(saved, "model", saved.description)
        routing = self.rows.routing(head.plan, None, head.coarse.offset, None, self.checkpoint)
        _route(routing, pool, progress)
        return head, routing

    def _factor(self, head: Model, routing: Routing, pool: Pool, progress: Progress) -> Fit:
        finished = {} if self.checkpoint is None else self.checkpoint.finished_clusters()

        def arguments(i: int) -> tuple:
            done = {j: finished[j] for j in routing.batches[i] if j in finished}
            task = FitTask(
                head.plan.local, head.coarse, self.checkpoint, done, routing.keeps_points
            )
            return self.token, routing.batch(i), task

        parts, placement, reports = {}, {}, {}
        tasks = range(len(routing.batches))
        for _, worker, results in run_tasks(pool, "fit", tasks, arguments, "Factoring", progress):
            for j, (outline, file, report) in results.items():
                parts[j], placement[j], reports[j] = routing.part(outline, file), worker, report
        order = range(head.plan.router.n_clusters)
        model = replace(head, parts=tuple(parts[j] for j in order))
        return Fit(model, placement, [reports[j] for j in order])


def _route(routing: Routing, pool: Pool, progress: Progress) -> np.ndarray:
    results = map_in_order(pool, routing.n_blocks, routing.block, "Routing rows", progress)
    return routing.collect(results)
