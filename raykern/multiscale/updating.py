"""New targets and new rows, from the factors that the workers hold.

An update leaves its clusters under a new key, so the old model stays whole if it fails.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raykern.calibration.report import FitReport
from raykern.clustering.rebalancing import branches_to_regrow, regrow
from raykern.data.repeats import distinct_rows
from raykern.data.rows import Rows
from raykern.gp.mean import MeanFunction, solve_mean
from raykern.linalg.least_squares import normal_equations
from raykern.multiscale.coordinator import Fit
from raykern.multiscale.ensemble import Ensemble
from raykern.multiscale.local import LocalModel, Members
from raykern.multiscale.model import ClusterModel, Part, updated
from raykern.multiscale.routing import ReadyBatch, by_cluster
from raykern.multiscale.worker import FitTask
from raykern.parallel.schedule import run_tasks

_Split = Callable[[list[int], np.ndarray], dict[int, np.ndarray]]  # the rows' values, by cluster


def refit(old: Ensemble, key: str, targets: np.ndarray) -> Fit:
    """The model of the same rows and these targets (n, t)."""
    model, placement, clusters = old.model, old.placement, range(len(old.model.parts))
    ids, weights = {}, np.ones(len(targets))
    for j, (members, given) in placement.ask("rows", clusters, lambda held: (held,)).items():
        ids[j], weights[members] = members, 1 if given is None else given

    def of(held: list[int], values: np.ndarray = targets) -> dict[int, np.ndarray]:
        return {j: values[ids[j]] for j in held}

    coarse = (_reweighted_coarse if model.plan.local.likelihood.reweights else _coarse)(
        old, targets, weights, of
    )
    solved = placement.ask("refit", clusters, lambda held: (key, of(held), coarse))
    parts = tuple(updated(model.parts[j], solved[j][0]) for j in clusters)
    reports = [solved[j][1] for j in clusters]
    return Fit(
        replace(model, coarse=coarse, parts=parts).told(reports), list(placement.workers), reports
    )


def _coarse(old: Ensemble, targets: np.ndarray, weights: np.ndarray, of: _Split) -> MeanFunction:
    model, ask, clusters = old.model, old.placement.ask, range(len(old.model.parts))
    working, basis, equations = targets, model.coarse.basis, model.coarse_gram
    if not (likelihood := model.plan.local.likelihood).is_gaussian:
        flat = MeanFunction(likelihood.link(np.median(targets, 0)) * model.plan.centred)
        working, each = targets.copy(), ask("working", clusters, lambda h: (of(h, targets), flat))
        for j, ids in of(list(clusters), np.arange(len(targets))).items():
            working[ids] = each[j]
    offset = np.average(working, 0, weights) * model.plan.centred
    if basis is not None:
        centred = working - offset
        sums = ask("project", clusters, lambda held: (of(held, centred), basis))
        equations = np.hstack([equations, sum(sums[j] for j in clusters)])
    return solve_mean(offset, basis, equations, model.plan.local.alpha, model.plan.local.pools)


def _reweighted_coarse(
    old: Ensemble, targets: np.ndarray, weights: np.ndarray, of: _Split
) -> MeanFunction:
    """Working weights depend on the targets, so the old equations are of no use."""
    plan, basis, clusters = old.model.plan, old.model.coarse.basis, range(len(old.model.parts))
    level = plan.local.likelihood.link(np.average(targets, 0, weights))
    flat, unit = MeanFunction(level * plan.centred), plan.local.likelihood.curvature(level).item()
    if basis is None:
        return solve_mean(flat.offset, None, np.empty(0), plan.local.alpha)
    sums = old.placement.ask("working_equations", clusters, lambda h: (of(h, targets), flat, basis))
    equations = np.sum([sums[j] for j in clusters], axis=0)
    return solve_mean(flat.offset, basis, equations / unit, plan.local.alpha / unit)


def extend(old: Ensemble, key: str, rows: Rows) -> Fit:
    """The model that also holds these rows. Its coarse level stays as it is."""
    plan, placement, X, targets = old.model.plan, old.placement, rows.X, rows.targets
    if (ranges := plan.scaling.ranges) is not None:
        plan = replace(plan, scaling=replace(plan.scaling, ranges=ranges.including(X)))
    model = replace(old.model, plan=plan)
    points = plan.points(X)
    cover = plan.router.cover(points)
    at, weights = cover.rows, rows.every_weight[cover.rows]
    arrivals = Members(at + model.n_rows, cover.own(), points[at], targets[at], weights)
    added = by_cluster(arrivals, cover.clusters, np.unique(cover.clusters).tolist())
    sizes = placement.ask("sizes", added, lambda held: (held,))
    crowded = [
        j for j in added if sizes[j] + len(distinct_rows(added[j].points)[0]) > plan.size_limit
    ]
    branches = branches_to_regrow(plan.router, crowded)
    kept = sorted(set(range(len(model.parts))).difference(*branches))
    extended = placement.ask(
        "extend", kept, lambda held: (key, [(j, added.get(j)) for j in held], model.coarse)
    )
    grown = [j for j in kept if j in added]
    parts = {j: model.parts[j] for j in kept}
    parts |= {j: updated(model.parts[j], extended[j][0]) for j in grown}
    reports = [extended[j][1] for j in grown]
    workers, gram = dict(enumerate(placement.workers)), model.coarse_gram
    if model.coarse.basis is not None:
        gram = gram + normal_equations(
            model.coarse.basis, points, targets[:, :0], weights=rows.weights
        )
    model = replace(model, n_rows=model.n_rows + len(X), coarse_gram=gram)
    for branch in branches:
        model, members = _regrown(model, branch, added)
        for j, (part, worker, report) in _fit_clusters(old, key, members).items():
            parts[j], workers[j] = part, worker
            reports.append(report)
    order = range(len(parts))
    model = replace(model, parts=tuple(parts[j] for j in order)).told(reports)
    return Fit(model, [workers[j] for j in order], reports)


def _regrown(
    model: ClusterModel, branch: list[int], added: dict[int, Members]
) -> tuple[ClusterModel, dict[int, Members]]:
    """The model with a new branch in place of these clusters, and its clusters' members."""
    plan, each = model.plan, [_members(model.parts[j].open(), added.get(j)) for j in branch]
    held = sum(len(distinct_rows(members.points)[0]) for members in each)
    ids, own, *columns = map(np.concatenate, zip(*(vars(m).values() for m in each)))
    # A row's copies differ by rounding. Repeats share their clusters, so the first copies agree.
    first = np.sort(np.unique(ids, return_index=True)[1])
    ids, own = ids[first], np.isin(ids[first], ids[own])
    points, targets, weights = (column[first] for column in columns)
    rng = np.random.default_rng([plan.local.seed, branch[0], len(ids)])
    count = max(len(branch) + 1, round(2 * held / plan.size_limit))  # each starts half full
    router = regrow(plan.router, branch, points[distinct_rows(points)[0]], count, plan.overlap, rng)
    cover = router.cover(points)
    at = cover.rows
    members = Members(ids[at], own[at] & cover.own(), points[at], targets[at], weights[at])
    clusters = [*branch, *range(plan.router.n_clusters, router.n_clusters)]
    model = replace(model, plan=replace(plan, router=router))
    return model, by_cluster(members, cover.clusters, clusters)


def _members(local: LocalModel, added: Members | None) -> Members:
    at = local.slots
    old = Members(local.ids, local.own, local.points[at], local.targets[at], local.member_weights)
    if added is not None:
        # New rows take the same round trip as the old, so that repeats among them stay equal.
        new = replace(added, points=added.points - local.origin)
        old = Members(*map(np.concatenate, zip(vars(old).values(), vars(new).values())))
    return replace(old, points=old.points + local.origin)


def _fit_clusters(
    old: Ensemble, key: str, members: dict[int, Members]
) -> dict[int, tuple[Part, int, FitReport]]:
    """Each cluster's part, the worker that holds it, and its report."""
    task = FitTask(old.model.plan.local, old.model.coarse)
    batches = [ReadyBatch({j: rows}) for j, rows in members.items()]
    fits = run_tasks(
        old.placement.pool, "fit", len(batches), lambda i: (key, task, batches[i]), "Splitting"
    )
    return {
        j: (fitted.with_points_at(members[j].points), worker, report)
        for _, worker, (results, report) in fits
        for j, fitted in results.items()
    }
