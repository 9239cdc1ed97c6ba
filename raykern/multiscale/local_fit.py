"""Fit one cluster, solve it for new targets, and extend it by new rows."""

from dataclasses import replace

import numpy as np

from raykern.calibration.report import FitReport
from raykern.columns.moments import column_sizes
from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.linalg.cholesky import Factor, extend
from raykern.linalg.device import Device
from raykern.linalg.huber import Precision, among_repeats, huber_targets
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.local import HeldCluster, LocalModel, LocalSettings, Members, probes_due
from raykern.parallel.machine import require_memory
from raykern.tuning.sample import is_reserved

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
    members: Members, cluster: int, settings: LocalSettings, coarse: CoarseModel, device: Device
) -> tuple[HeldCluster, Factor, FitReport]:
    origin = settings.kernel.origin_for(members.points)
    count = _probe_count(distinct_rows(members.points[members.own])[1], cluster, settings)
    probes = _probe_order(members.ids, members.own, cluster, settings)[:count]
    first, slots = _distinct_with_probes_last(members.points - origin, probes)
    require_room(len(first))
    points, unset = members.points[first] - origin, np.empty(0)
    ids, own, placed = members.ids.copy(), members.own.copy(), device.put(points)
    weights = _unless_ones(members.weights)
    for rough in False, True:
        model = LocalModel(rough, origin, points, unset, unset, ids, own, slots, unset, weights)
        held = HeldCluster(model, settings, placed)
        factor = held.factorize()
        held, report = solve_local(held, cluster, factor, members.targets, coarse)
        if not settings.may_roughen or factor.interpolates(held.model.coef, settings.spread):
            break
    return held, factor, report


def solve_local(
    held: HeldCluster, cluster: int, factor: Factor, values: np.ndarray, coarse: CoarseModel
) -> tuple[HeldCluster, FitReport]:
    """The cluster with coefficients for its members' targets, `values`, in O(m²)."""
    model, settings, alpha = held.model, held.settings, held.settings.alpha
    given, wild = values, np.zeros(len(values), bool)
    if settings.huber:
        kept, values, wild = moved_by_huber(held, factor, given, coarse)
    targets, counts = mean_by_slot(values, model.slots, model.weights)
    residuals = targets - coarse.predict(model.points + model.origin)
    coef, scatter = factor.solve(residuals), values - targets[model.slots]
    size = column_sizes(residuals)  # squares of the targets may overflow
    energy = np.abs((residuals / size * (coef / size)).sum(axis=0))
    squares = (scatter / size) ** 2 * model.member_weights[:, None]
    energy += squares.sum(axis=0) / (alpha or np.inf)
    amplitude = size * np.sqrt(energy / (len(values) if alpha else len(targets)))

    precisions = factor.triangle.last_precisions
    start = len(targets) - len(precisions)
    # Only the rows that were drawn: with their twins, repeated rows would count far too often.
    probes = _probe_order(model.ids, model.own, cluster, settings)
    count = _probe_count(model.slots[model.own], cluster, settings)
    probes = probes[model.slots[probes] >= start][:count]
    probes = probes[~(left_wild := wild[probes])]
    at, weights = model.slots[probes], model.member_weights[probes]
    left_out = np.ones(len(probes)) if _are_counts(model) else weights
    errors, variances = _leave_one_out(
        scatter[probes], coef[at], precisions[at - start], counts[at], left_out, alpha
    )
    report = FitReport(
        np.array([factor.jitter] if factor.jitter else []),
        model.points[at] + model.origin,
        given[probes],
        errors + (given - values)[probes],
        np.sqrt(variances) * amplitude,
        weights,
        left_wild if settings.huber else left_wild[:0],
    )
    targets = kept if settings.huber else targets  # new rows may yet bear out a wild one
    solved = replace(model, coef=coef, targets=targets, amplitude=amplitude)
    return replace(held, model=solved), report


def moved_by_huber(
    held: HeldCluster, factor: Factor, values: np.ndarray, coarse: CoarseModel
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the members' targets (n, t): each distinct row's, once its repeats have judged each
    other; the members' as the loss moves them; and which members are wild in any."""
    model, alpha, at = held.model, held.settings.alpha, held.model.slots
    P = Precision(factor.solve, factor.triangle.last_precisions, alpha / model.counts, alpha)
    levels, found = coarse.predict(model.points + model.origin), []
    for own, level in zip(values.T, levels.T, strict=True):
        own, stray = among_repeats(own, at)
        means = mean_by_slot(own[:, None], at, model.weights)[0][:, 0]
        moved, wild = huber_targets(P, model.points, means - level)
        found.append((means, (own - means[at]) * ~wild[at] + (moved + level)[at], stray | wild[at]))
    means, moved, wild = map(np.column_stack, zip(*found))
    return means, moved, wild.max(axis=1)


def extend_local(
    held: HeldCluster,
    cluster: int,
    factor: Factor | None,
    added: Members,
    coarse: CoarseModel,
    device: Device,
) -> tuple[HeldCluster, Factor, FitReport]:
    """The cluster with more members. Its factor grows, unless a repeat changes an old ridge,
    or the loss needs every row's precision."""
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
    if settings.huber or (settings.alpha and slots[m:].min() < m):
        factor = None
    if factor is not None and len(first) > m:
        factor = extend(held.kernel, held.placed, settings.alpha / grown.counts, factor)
    factor = factor or held.factorize()
    values = np.concatenate([model.targets[model.slots], added.targets])
    held, report = solve_local(held, cluster, factor, values, coarse)
    return held, factor, report


def _unless_ones(weights: np.ndarray) -> np.ndarray | None:
    return None if np.all(weights == 1) else weights.copy()


def _are_counts(model: LocalModel) -> bool:
    weights = model.member_weights
    return bool(model.own.all() and weights.sum() <= MOST_COUNTS and np.all(weights % 1 == 0))


def _probe_count(own_slots: np.ndarray, cluster: int, settings: LocalSettings) -> int:
    count = probes_due(own_slots, settings)
    return int(count * settings.probe_share + cluster * 2**0.5 % 1)  # rounded up in due proportion


def _probe_order(
    ids: np.ndarray, own: np.ndarray, cluster: int, settings: LocalSettings
) -> np.ndarray:
    if settings.probes_reserved:
        own = own & is_reserved(ids, settings.seed)
    return np.random.default_rng([settings.seed, cluster]).permutation(np.flatnonzero(own))


def _distinct_with_probes_last(
    points: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `distinct_rows`, with the probes at the end, where their errors are cheap."""
    first, slots = distinct_rows(points)
    probed = np.zeros(len(first), bool)
    probed[slots[probes]] = True
    order = np.argsort(probed, kind="stable")
    return first[order], np.argsort(order)[slots]


def _leave_one_out(
    from_mean: np.ndarray,
    coef: np.ndarray,
    precisions: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    alpha: float,
) -> tuple[np.ndarray, np.ndarray]:
    """y − ŷ without the row itself: coefᵢ / (G⁻¹)ᵢᵢ for a single row, and in general the
    residual over one minus the leverage, which leaves a repeated row's twins in. Also
    the variance that it would have at a weight of one, for a unit amplitude."""
    ridge = alpha / counts
    leverage = (1 - ridge * precisions) * weights / counts
    single = (counts == weights)[:, None]
    residual = np.where(single, coef, from_mean + ridge[:, None] * coef)
    divisor = np.where(single, precisions[:, None], 1 - leverage[:, None])
    noise = (alpha / weights)[:, None]
    variances = np.where(single, 1, noise) / divisor
    # Beside a far larger noise, the rest of the variance is lost to rounding.
    rest = np.where(noise < 1e3 * (1 + alpha), np.maximum(variances - noise, 0), 0)
    return residual / divisor, np.where(noise == alpha, variances, rest + alpha)
