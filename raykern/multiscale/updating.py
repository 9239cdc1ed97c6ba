"""New targets and new rows, from the factors that the workers hold.

An update builds a new ensemble beside the old one, which stays whole if the update fails.
"""

from dataclasses import replace

import numpy as np

from raykern.clustering.partition import split_cluster
from raykern.linalg.least_squares import normal_equations, solve_normal_equations
from raykern.linalg.repeats import distinct_rows
from raykern.multiscale.coarse import LEAST_RIDGE, CoarseModel
from raykern.multiscale.ensemble import Ensemble
from raykern.multiscale.local import Members, Report
from raykern.multiscale.model import Model, Part, updated
from raykern.multiscale.rows import ReadyBatch, by_cluster
from raykern.multiscale.worker import FitTask
from raykern.parallel.schedule import run_tasks


def refit(old: Ensemble, new: Ensemble, targets: np.ndarray) -> list[Report]:
    """Fill `new` with the model of the same rows and these targets (n, t)."""
    model, clusters = old.model, range(len(old.model.parts))
    basis, offset = model.coarse.basis, targets.mean(axis=0) * model.plan.centred
    coef = np.empty((0, len(offset)))
    if basis is not None:
        centred = targets - offset
        sums = old.ask("project", clusters, lambda held: (held, basis, centred))
        equations = np.hstack([model.coarse_gram, sum(sums[j] for j in clusters)])
        coef = solve_normal_equations(basis, equations, max(model.plan.local.alpha, LEAST_RIDGE))
    coarse = CoarseModel(offset, basis, coef)
    settings = model.plan.local
    found = old.ask("refit", clusters, lambda held: (new.token, held, targets, settings, coarse))
    parts = tuple(updated(model.parts[j], found[j][0]) for j in clusters)
    new.model, new.placement.workers = (
        replace(model, coarse=coarse, parts=parts),
        dict(old.placement.workers),
    )
    return [found[j][1] for j in clusters]


def extend(old: Ensemble, new: Ensemble, X: np.ndarray, targets: np.ndarray) -> None:
    """Fill `new` with the model that also holds these rows. Its coarse level stays as it is."""
    model, plan = old.model, old.model.plan
    points = plan.points(X)
    cover = plan.router.cover(points)
    arrivals = Members(
        cover.rows + model.n_rows, cover.own(), points[cover.rows], targets[cover.rows]
    )
    added = by_cluster(arrivals, cover.clusters, np.unique(cover.clusters).tolist())
    clusters = range(len(model.parts))
    sizes = old.ask("sizes", added, lambda held: (held,))
    crowded = [
        j for j in added if sizes[j] + len(distinct_rows(added[j].points)[0]) > plan.size_limit
    ]
    kept = [j for j in clusters if j not in crowded]

    def request(held: list[int]) -> tuple:
        return new.token, [(j, added.get(j)) for j in held], plan.local, model.coarse

    found = old.ask("extend", kept, request)
    parts = {j: updated(model.parts[j], found[j]) if j in added else model.parts[j] for j in kept}
    new.placement.workers = {j: at for j, at in old.placement.workers.items() if j in parts}
    gram = model.coarse_gram
    if model.coarse.basis is not None:
        gram = gram + normal_equations(model.coarse.basis, points, targets[:, :0])
    model = replace(model, n_rows=model.n_rows + len(X), coarse_gram=gram)
    for j in crowded:
        model = _split(new, model, j, added[j], parts)
    new.model = replace(model, parts=tuple(parts[j] for j in range(len(parts))))


def _split(
    new: Ensemble, model: Model, cluster: int, added: Members, parts: dict[int, Part]
) -> Model:
    """Make a crowded cluster into a branch of the router, and fit the clusters under it."""
    local, plan = model.parts[cluster].open(), model.plan
    # New rows take the same round trip as the old, so that repeats among them stay equal.
    points = np.concatenate([local.points[local.slots], added.points - local.origin]) + local.origin
    targets = np.concatenate([local.targets[local.slots], added.targets])
    ids, own = np.concatenate([local.ids, added.ids]), np.concatenate([local.own, added.own])
    rng = np.random.default_rng([plan.local.seed, cluster, len(ids)])
    distinct = points[distinct_rows(points)[0]]
    count = max(2, round(2 * len(distinct) / plan.size_limit))
    router = split_cluster(plan.router, cluster, distinct, count, plan.overlap, rng)
    cover = router.cover(points)
    members = Members(
        ids[cover.rows], own[cover.rows] & cover.own(), points[cover.rows], targets[cover.rows]
    )
    children = [cluster, *range(plan.router.n_clusters, router.n_clusters)]
    held, task = (
        by_cluster(members, cover.clusters, children),
        FitTask(plan.local, model.coarse, None, {}, True),
    )
    fits = run_tasks(
        new.pool,
        "fit",
        children,
        lambda j: (new.token, ReadyBatch({j: held[j]}), task),
        "Splitting",
    )
    for j, worker, results in fits:
        parts[j] = results[j][0].with_points_at(held[j].points)
        new.placement.workers[j] = worker
    return replace(model, plan=replace(plan, router=router))
