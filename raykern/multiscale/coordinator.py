"""The Coordinator: it plans on a sample, and directs the workers' passes over the rows."""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from raykern.calibration.report import FitReport, Validation
from raykern.clustering.branches import branches_of
from raykern.clustering.router import Router
from raykern.data.dataset import Dataset
from raykern.gp.mean import MeanFunction, solve_mean
from raykern.linalg.least_squares import normal_equations
from raykern.multiscale.branching import ClusterBatch, whole_plan
from raykern.multiscale.file_routing import FileRouting
from raykern.multiscale.model import ClusterModel, Part
from raykern.multiscale.plan import Plan, draft_plan, planning_sample
from raykern.multiscale.routing import MemoryRouting, Routing
from raykern.multiscale.saving import read_companion, read_head, write_companion, write_head
from raykern.multiscale.worker import FitTask
from raykern.parallel.pool import CLUSTERS_AT_ONCE, Pool
from raykern.parallel.progress import report
from raykern.parallel.schedule import run_tasks
from raykern.store.checkpoint import Checkpoint
from raykern.store.folder import FolderWriter, is_saved, open_folder
from raykern.tuning.choosing import TuningResult, choose
from raykern.tuning.folds import ON_CLUSTERS
from raykern.tuning.options import Options
from raykern.tuning.pooling import MOST_ROWS
from raykern.tuning.working_targets import choose_on_working_targets
from raykern.tuning.working_weights import choose_on_working_weights

Item = TypeVar("Item")


@dataclass(frozen=True)
class Fit:
    """A model, and the worker that holds each of its clusters."""

    model: ClusterModel
    workers: list[int]
    reports: list[FitReport]
    held_out: dict[str, FitReport] = field(default_factory=dict)  # by scale, from tuning
    companion: TuningResult | None = None

    def validation(self) -> Validation:
        probes = self.model.with_shares(FitReport.joined(self.reports))
        instead = [(scale, self.held_out[scale]) for scale in ON_CLUSTERS if scale in self.held_out]
        (scale, errors), runs = (*instead, ("rows", probes))[0], self.held_out.get("runs")
        errors = replace(errors, wild=probes.wild)
        return Validation(scale, errors, probes.unexplained, bool(instead), self.companion, runs)


@dataclass(frozen=True)
class _Routed:
    """A fit that lacks only its clusters' solutions. The rows are sorted by the trunk's cells."""

    head: ClusterModel
    trunk: Router
    routing: Routing
    held_out: dict[str, FitReport]
    companion: TuningResult | None


@dataclass(frozen=True)
class Coordinator:
    """One fit. Its workers keep the clusters under `key`."""

    dataset: Dataset
    options: Options
    key: str
    checkpoint: Checkpoint | None = None
    tuning: TuningResult | None = None  # if the tuning has been done

    def __call__(self, pool: Pool) -> Fit:
        return self._factor(self._resume(pool) or self._start(pool), pool)

    def _start(self, pool: Pool) -> _Routed:
        options, n_rows = self.options, self.dataset.shape[0]
        sample = planning_sample(self.dataset, options)
        X, targets, weights = sample.X, sample.targets, sample.weights
        report("Tuning")
        known, tuning = (sample, n_rows, options, pool), self.tuning
        likelihood, real, unit = options.likelihood, targets, 1.0
        if likelihood.reweights:
            tuning, working, unit = choose_on_working_weights(*known)
            targets, weights = working.targets, working.weights
        elif not likelihood.is_gaussian:
            tuning, targets, wild = choose_on_working_targets(*known)
            real = np.where(wild[:, None], likelihood.mean(targets), real)
        tuning = tuning or choose(*known)
        options = replace(options, pools=tuning.candidate.pooled > 0 and n_rows >= MOST_ROWS)
        draft = draft_plan(X, targets, n_rows, tuning, options, pool)
        basis, trunk = draft.basis, draft.plan.router
        offset = np.average(targets, 0, weights) * draft.plan.centred
        unsolved = MeanFunction(offset, basis)
        routing = self._routing(draft.plan, unsolved, draft.points)
        sums = routing.route(pool)
        plan = whole_plan(draft, routing, self.dataset.shape, options, pool)
        gram = np.empty((0, 0)) if basis is None else sums[:, : len(basis)]
        if not likelihood.is_gaussian and basis is not None:  # only the sample has working targets
            sums = normal_equations(basis, draft.points, targets - offset, weights=weights)
        coarse = solve_mean(offset, basis, sums, plan.local.alpha / unit, plan.local.pools)
        if likelihood.reweights and plan.centred:  # so that it has the targets' total
            both = real, likelihood.mean(coarse.predict(draft.points))
            wanted, fitted = (likelihood.link(np.average(v, 0, sample.weights)) for v in both)
            coarse = replace(coarse, offset=offset + wanted - fitted)
        head, held_out = ClusterModel(plan, coarse, (), n_rows, gram), {}
        for held in filter(None, [tuning.held_out, tuning.runs]):
            probes = held.ids, draft.points[held.ids], real[held.ids], held.predictions, held.stds
            held_out[held.scale] = FitReport.of(*probes, sample.every_weight[held.ids], likelihood)
        if self.checkpoint is not None:
            with FolderWriter(self.checkpoint.at("plan")) as folder:
                folder.write("trunk", trunk.to_arrays())
                for scale, errors in held_out.items():
                    folder.write(scale, errors.to_arrays())
                companion = tuning.companion and write_companion(tuning.companion, folder)
                folder.commit(write_head(head, folder, "model") | {"companion": companion})
        return _Routed(head, trunk, routing, held_out, tuning.companion)

    def _resume(self, pool: Pool) -> _Routed | None:
        """The plan is read back, since another machine's rounding could lead to another."""
        if self.checkpoint is None:
            return None
        self.checkpoint.begin(options=self.options.to_json(), **self.dataset.fingerprint())
        if not is_saved(self.checkpoint.at("plan")):
            return None
        saved = open_folder(self.checkpoint.at("plan"))
        head = read_head(saved, saved.description, self.options.kernel)
        trunk = Router.from_arrays(saved.files["trunk"].read())
        plan = replace(head.plan, router=trunk)
        routing = self._routing(plan, replace(head.coarse, basis=None), None)
        routing.route(pool)
        scales = [scale for scale in (*ON_CLUSTERS, "runs") if scale in saved.files]
        held_out = {scale: FitReport.from_arrays(saved.files[scale].read()) for scale in scales}
        return _Routed(head, trunk, routing, held_out, read_companion(saved))

    def _routing(self, plan: Plan, coarse: MeanFunction, sampled: np.ndarray | None) -> Routing:
        """`coarse` has its offset, and its basis if the equations are wanted. The `sampled` points
        may be those of all the rows."""
        if (spill := self.dataset.spill) is not None:
            return FileRouting(self.dataset, spill, plan, coarse)
        rows = self.dataset.resident
        points = plan.points(rows.X) if sampled is None or len(sampled) < len(rows) else sampled
        return MemoryRouting(replace(rows, X=points), coarse.offset, plan.router, coarse.basis)

    def _factor(self, routed: _Routed, pool: Pool) -> Fit:
        head, routing = routed.head, routed.routing
        branches = branches_of(routed.trunk, head.plan.router)
        finished = {} if self.checkpoint is None else self.checkpoint.finished_packs()
        parts, workers, reports = dict[int, Part](), dict[int, int](), dict[int, FitReport]()
        with pool.broadcast(FitTask(head.plan.local, head.coarse, self.checkpoint)) as task:

            def arguments(i: int) -> tuple:
                cut = {cell: branches[cell] for k in tasks[i] for cell in routing.batches[k]}
                clusters = [j for branch in cut.values() for j in branch.clusters]
                batch = ClusterBatch(list(map(routing.batch, tasks[i])), cut)
                return self.key, task, batch, finished.get(clusters[0]), len(clusters)

            tasks = _tasks(len(routing.batches), head.plan.router.n_clusters, pool)
            fits = run_tasks(pool, "fit", len(tasks), arguments, "Factoring")
            for i, worker, (fitted, probes) in fits:
                reports[i] = probes
                parts |= {j: routing.part(fit) for j, fit in fitted.items()}
                workers |= dict.fromkeys(fitted, worker)
        model = replace(head, parts=tuple(_in_order(parts))).told(_in_order(reports))
        return Fit(model, _in_order(workers), _in_order(reports), routed.held_out, routed.companion)


def _tasks(n_batches: int, n_clusters: int, pool: Pool) -> list[range]:
    """The routing's batches in each. A GPU takes many clusters at once."""
    wanted = 1 if pool.device == "cpu" else min(CLUSTERS_AT_ONCE, math.ceil(n_clusters / len(pool)))
    step = max(wanted * n_batches // n_clusters, 1)
    return [range(n_batches)[start : start + step] for start in range(0, n_batches, step)]


def _in_order(numbered: dict[int, Item]) -> list[Item]:
    return [numbered[i] for i in range(len(numbered))]
