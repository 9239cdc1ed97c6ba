"""The Coordinator: it plans on a sample, and directs the workers' two passes over the rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from raykern.multiscale.coarse import CoarseModel, solve_coarse
from raykern.multiscale.local import FitReport
from raykern.multiscale.model import Model
from raykern.multiscale.plan import make_plan
from raykern.multiscale.rows import Routing, Rows
from raykern.multiscale.saving import read_head, write_head
from raykern.multiscale.worker import FitTask
from raykern.parallel.pool import Pool
from raykern.parallel.progress import report
from raykern.parallel.schedule import run_tasks
from raykern.store.checkpoint import Checkpoint
from raykern.store.folder import FolderWriter, is_saved, open_folder
from raykern.tuning.choosing import choose
from raykern.tuning.contest import ON_CLUSTERS
from raykern.tuning.options import Options


@dataclass(frozen=True)
class Fit:
    """A model, and the worker that holds each of its clusters."""

    model: Model
    workers: list[int]
    reports: list[FitReport]
    held_out: dict[str, FitReport] = field(default_factory=dict)  # by scale, from tuning

    def validation(self) -> tuple[str, FitReport]:
        """What was held out, "rows" or "groups", and the errors that the model is scored by."""
        return next(iter(self.held_out.items()), None) or ("rows", FitReport.joined(self.reports))


@dataclass(frozen=True)
class Coordinator:
    """One fit. Its workers keep the clusters under `key`."""

    rows: Rows
    options: Options
    key: str
    checkpoint: Checkpoint | None = None

    def __call__(self, pool: Pool) -> Fit:
        head, routing, held_out = self._resume(pool) or self._start(pool)
        return replace(self._factor(head, routing, pool), held_out=held_out)

    def _start(self, pool: Pool) -> tuple[Model, Routing, dict[str, FitReport]]:
        X, targets = self.rows.sample(self.options)
        report("Tuning")
        verdict = choose(
            X,
            targets,
            self.rows.sampled_groups(self.options),
            self.rows.shape[0],
            self.options,
            pool,
        )
        plan, basis, points = make_plan(X, targets, self.rows.shape[0], verdict, self.options)
        offset = targets.mean(axis=0) * plan.centred
        routing = self.rows.routing(plan, CoarseModel(offset, basis, np.empty(0)), points)
        sums = routing.route(pool)
        coarse = solve_coarse(offset, basis, sums, plan.local.alpha)
        gram = np.empty((0, 0)) if basis is None else sums[:, : len(basis)]
        head = Model(plan, coarse, (), self.rows.shape[0], gram)
        held_out = {}
        if (held := verdict.held_out) is not None:
            rows = points[held.ids], targets[held.ids]
            held_out[held.scale] = FitReport(0.0, *rows, held.errors, held.stds)
        if self.checkpoint is not None:
            with FolderWriter(self.checkpoint.at("plan")) as folder:
                for scale, probes in held_out.items():
                    folder.write(scale, probes.to_arrays())
                folder.commit(write_head(head, folder, "model"))
        return head, routing, held_out

    def _resume(self, pool: Pool) -> tuple[Model, Routing, dict[str, FitReport]] | None:
        """The plan is read back, since another machine's rounding could lead to another."""
        if self.checkpoint is None:
            return None
        self.checkpoint.begin(options=self.options.to_json(), **self.rows.fingerprint())
        if not is_saved(self.checkpoint.at("plan")):
            return None
        saved = open_folder(self.checkpoint.at("plan"))
        head = read_head(saved, "model", saved.description, self.options.kernel)
        routing = self.rows.routing(head.plan, replace(head.coarse, basis=None), None)
        routing.route(pool)
        scales = [scale for scale in ON_CLUSTERS if scale in saved.files]
        return head, routing, {s: FitReport.from_arrays(saved.files[s].read()) for s in scales}

    def _factor(self, head: Model, routing: Routing, pool: Pool) -> Fit:
        finished = {} if self.checkpoint is None else self.checkpoint.finished_clusters()
        found: dict[int, tuple] = {}
        with pool.broadcast(FitTask(head.plan.local, head.coarse, self.checkpoint)) as task:

            def arguments(i: int) -> tuple:
                done = {j: finished[j] for j in routing.batches[i] if j in finished}
                return self.key, task, routing.batch(i), done

            for _, worker, fits in run_tasks(
                pool, "fit", len(routing.batches), arguments, "Factoring"
            ):
                found |= {
                    j: (routing.part(fit), worker, probes) for j, (fit, probes) in fits.items()
                }
        parts, workers, reports = zip(*(found[j] for j in range(len(found))))
        return Fit(replace(head, parts=parts), list(workers), list(reports))
