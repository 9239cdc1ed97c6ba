"""Fit one cluster, solve it for new targets, and extend it by new rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from raykern.calibration.report import FitReport
from raykern.data.repeats import distinct_rows
from raykern.gp.exact import Observations, Posterior, condition, fit_process
from raykern.gp.mean import MeanFunction
from raykern.linalg.cholesky import Factor, extend
from raykern.linalg.device import Device
from raykern.multiscale.local import HeldCluster, LocalModel, LocalSettings, Members, probes_due
from raykern.multiscale.shrinkage import tally
from raykern.parallel.machine import require_memory
from raykern.tuning.sample import RESERVED, held_out_priorities

# Whole-number weights of up to this total are counts, of which a probe leaves out one, as it would
# one repeat. Elsewhere a weight may be an importance, and the row's other counts would flatter it.
MOST_COUNTS = 100


def require_room(size: float) -> None:
    require_memory(
        12 * size**2,
        f"A cluster of {size:,.0f} rows, halo included,",
        "Raise n_clusters, or leave it at 'auto'.",
    )


def fit_local(
    members: Members, cluster: int, settings: LocalSettings, coarse: MeanFunction, device: Device
) -> tuple[HeldCluster, Factor, FitReport]:
    origin = settings.kernel.origin_for(members.points)
    count = _probe_count(distinct_rows(members.points[members.own])[1], cluster, settings)
    probes = _probe_order(members.ids, members.own, settings)[:count]
    first, slots = _distinct_with_probes_last(members.points - origin, probes)
    require_room(len(first))
    points, unset = members.points[first] - origin, np.empty(0)
    ids, own, placed = members.ids.copy(), members.own.copy(), device.put(points)
    weights = _unless_ones(members.weights)
    model = LocalModel(False, origin, points, unset, unset, ids, own, slots, unset, weights)
    held = HeldCluster(model, settings, placed)
    if settings.likelihood.reweights:
        return solve_local(held, cluster, held.factorize, members.targets, coarse)
    rows = held.observing(members.targets, coarse)
    spread = settings.spread if settings.may_roughen else None
    posterior = fit_process(held.process, rows, held.factorize, settings.likelihood, spread)
    held = replace(held, model=replace(model, rough=posterior.process.kernel is not held.kernel))
    return _solved(held, posterior), posterior.factor, _report(held, cluster, posterior, rows)


def solve_local(
    held: HeldCluster,
    cluster: int,
    factorized: Callable[[], Factor],
    targets: np.ndarray,
    coarse: MeanFunction,
) -> tuple[HeldCluster, Factor, FitReport]:
    """The cluster with coefficients for its members' new targets, and their factor."""
    reweights = held.settings.likelihood.reweights
    held, factor = held.at_mode(targets, coarse) if reweights else (held, factorized())
    rows = held.observing(targets, coarse)
    posterior = condition(held.process, factor, rows, held.settings.likelihood)
    return _solved(held, posterior), factor, _report(held, cluster, posterior, rows)


def _solved(held: HeldCluster, posterior: Posterior) -> HeldCluster:
    coef, targets = posterior.coef, posterior.working.kept
    amplitude = posterior.amplitude * held.settings.caution
    return replace(held, model=replace(held.model, coef=coef, targets=targets, amplitude=amplitude))


def _report(held: HeldCluster, cluster: int, posterior: Posterior, rows: Observations) -> FitReport:
    model, settings, factor = held.model, held.settings, posterior.factor
    first_held = len(model.points) - len(factor.triangle.last_precisions)
    # Only the rows that were drawn: with their twins, repeated rows would count far too often.
    probes = _probe_order(model.ids, model.own, settings)
    count = _probe_count(model.slots[model.own], cluster, settings)
    probes = probes[model.slots[probes] >= first_held][:count]
    probes = probes[~(wild := posterior.working.wild[probes])]
    weights = model.member_weights[probes]
    left_out = np.ones(len(probes)) if _are_counts(model) else weights
    if _are_copies(model.slots, rows.targets):
        left_out = model.counts[model.slots[probes]]
    curvature = 1.0 if model.curvature is None else model.curvature[model.slots[probes]]
    errors, variances = posterior.leave_one_out(probes, left_out * curvature)
    # At a weight of one. Beside a far larger noise, the rest of the variance is lost to rounding.
    noise = (alpha := settings.alpha / curvature) / left_out
    rest = np.where(noise < 1e3 * (1 + alpha), np.maximum(variances - noise, 0), 0)
    stds = np.outer(np.where(noise == alpha, variances, rest + alpha) ** 0.5, posterior.amplitude)
    errors, stds = errors * settings.caution, stds * settings.caution
    latent, points = posterior.working.targets[probes] - errors, model.points[model.slots[probes]]
    probed = model.ids[probes], points + model.origin, rows.targets[probes]
    report = FitReport.of(*probed, latent, stds, weights, settings.likelihood)
    jitters = np.array([factor.jitter] if factor.jitter else [])
    wild = wild if settings.likelihood.is_robust else wild[:0]
    if settings.pools:
        report = replace(report, tallies=tally(cluster, model, posterior, settings.seed))
    return replace(report, jitters=jitters, wild=wild)


def extend_local(
    held: HeldCluster,
    cluster: int,
    factor: Factor | None,
    added: Members,
    coarse: MeanFunction,
    device: Device,
) -> tuple[HeldCluster, Factor, FitReport]:
    """The cluster with more members. Its factor grows, unless a repeat changes an old ridge,
    or the loss is not the squared one."""
    model, settings, m = held.model, held.settings, len(held.model.points)
    points = np.concatenate([model.points, added.points - model.origin])
    first, slots = distinct_rows(points)
    ids, own = np.concatenate([model.ids, added.ids]), np.concatenate([model.own, added.own])
    grown = replace(
        model,
        points=points[first],
        ids=ids,
        own=own,
        slots=np.append(model.slots, slots[m:]),
        weights=_unless_ones(np.append(model.member_weights, added.weights)),
    )
    held = HeldCluster(grown, settings, device.put(grown.points))
    if not settings.likelihood.is_gaussian or (settings.alpha and slots[m:].min() < m):
        factor = None
    if factor is not None and len(first) > m:
        factor = extend(held.kernel, held.placed, settings.alpha / grown.counts, factor)
    values = np.concatenate([model.targets[model.slots], added.targets])
    return solve_local(held, cluster, lambda: factor or held.factorize(), values, coarse)


def _unless_ones(weights: np.ndarray) -> np.ndarray | None:
    return None if np.all(weights == 1) else weights.copy()


def _are_counts(model: LocalModel) -> bool:
    weights = model.member_weights
    return bool(model.own.all() and weights.sum() <= MOST_COUNTS and np.all(weights % 1 == 0))


def _are_copies(slots: np.ndarray, targets: np.ndarray) -> bool:
    """Whether repeats are copies, which a probe must leave out together, and not replicates.

    It holds for all of a cluster's or none: if only twins that disagree stayed in, they would
    mislead. Few distinct rows are a design, whose queries repeat them.
    """
    counts = np.bincount(slots)
    if len(counts) <= MOST_COUNTS or counts.max() == 1:
        return False
    (one_of_each := np.empty((len(counts), targets.shape[1])))[slots] = targets
    disagree = np.unique(slots[np.any(targets != one_of_each[slots], axis=1)])
    return len(disagree) < int((counts > 1).sum()) / 4


def _probe_count(own_slots: np.ndarray, cluster: int, settings: LocalSettings) -> int:
    count = probes_due(own_slots, settings)
    return int(count * settings.probe_share + cluster * 2**0.5 % 1)  # rounded up in due proportion


def _probe_order(ids: np.ndarray, own: np.ndarray, settings: LocalSettings) -> np.ndarray:
    """It is the rows' own, so that kernels with other clusters still hold out the same ones."""
    priorities = held_out_priorities(ids, settings.seed)
    allowed = np.flatnonzero(own & (priorities < (RESERVED if settings.probes_reserved else 1)))
    return allowed[np.argsort(priorities[allowed], kind="stable")]


def _distinct_with_probes_last(
    points: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, with the probes at the end, where their errors are cheap."""
    first, slots = distinct_rows(points)
    probed = np.zeros(len(first), bool)
    probed[slots[probes]] = True
    order = np.argsort(probed, kind="stable")
    return first[order], np.argsort(order)[slots]
