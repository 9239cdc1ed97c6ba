"""Learn metrics: scales and bends, a second start for fine structure, and then a linear map."""

from dataclasses import replace

import numpy as np

from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Matern
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import Mapper, sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.fine_structure import fine_scale_start
from raykern.tuning.metric import Metric
from raykern.tuning.metric_descent import Descent, descend
from raykern.tuning.options import WIDE, Options
from raykern.tuning.tuning_set import TuningSet

# Patches err by about this much. The second start is forgiven it, for its bins' evidence.
DOUBT = 1.03
FAR_BETTER = 1.3  # in squared error, since other columns make other patches
CLEAR_GAP = 2.0  # in log scales; real tables had half of it, so behind it any gain is believed


def learn_metrics(
    data: TuningSet,
    standard: Scaling,
    options: Options,
    may_mix: bool,
    pool: Pool | None,
    rng: np.random.Generator,
) -> list[Candidate]:
    """With and without a linear map, and a sum for two scales. The likely best comes last.

    The effort grows with the rows, as the fit's does, up to a limit.
    """
    rows, (n, d) = standard(data.rows[: data.n_seen]), data.rows.shape
    ridge = None if options.alpha == "auto" else float(options.alpha)
    rounds, n_steps = options.budget.rounds, int(np.clip(n // 500, 10, 20))
    mixes = may_mix and 1 < d <= min(WIDE, np.sqrt(2 * len(rows)))  # a map has d² entries
    mixes = mixes and options.budget.is_thorough

    def as_candidate(metric: Metric) -> Candidate:
        alpha = metric.ridge if ridge is None else ridge
        n_learnt = 3 * d + (0 if metric.mixing is None else d * (d - 1) // 2)
        return Candidate(metric.scaling(standard), Matern(1.5), alpha, np.nan, n_learnt, True)

    def carried_on(mapped: Mapper, metric: Metric, n_steps: int) -> list[Candidate]:
        """With a stream of its own, so that the other descents are as they would be without."""
        if not (more := options.budget.further_rounds):
            return []
        stream = np.random.default_rng([options.seed, 6])
        return [as_candidate(descend(mapped, metric, 0.1, more, n_steps, stream).metric)]

    descent = Descent(data, rows, 2 if n > 10_000 else 1, ridge)
    with sharing(pool, descent, "Tuning") as mapped:
        learnt = descend(mapped, Metric.initial(rows[:4096]), 0.2, rounds, n_steps, rng)
        metric, sums = learnt.metric, []
        if (start := fine_scale_start(learnt, rows)) is not None:
            fine = descend(mapped, start, 0.15, rounds, n_steps, rng).metric
            pair = as_candidate(metric), as_candidate(fine)
            errors = mapped(Descent.held_out_error, pair)
            metric = fine if errors[1] < DOUBT * errors[0] else metric
            if may_mix and options.kernel == options.alpha == "auto":
                sums = [_both_scales(*pair)]
        candidates = [as_candidate(metric)]
        useless = _useless_columns(mapped, metric, candidates[0], options)
        further = carried_on(mapped, metric, n_steps)
    if mixes or useless.any():
        with sharing(pool, replace(descent, rows=rows * ~useless), "Tuning") as mapped:
            start = replace(metric, mixing=np.eye(d) if mixes else None)
            last = descend(mapped, start, 0.1, rounds, n_steps * 3 // 2, rng).metric
            further += [_without(c, useless) for c in carried_on(mapped, last, n_steps * 3 // 2)]
        candidates.append(_without(as_candidate(last), useless))
    candidates += further
    return sums + candidates if metric is learnt.metric else candidates + sums


def _useless_columns(
    mapped: Mapper, metric: Metric, candidate: Candidate, options: Options
) -> np.ndarray:
    """A mask of faint ones that it does better without. To interpolate, all must count, and in
    noise they cost nothing."""
    none, faint = np.zeros(len(metric.log_scale), bool), metric.faint_columns()
    if not faint or not candidate.alpha or candidate.is_noisy or not options.budget.is_thorough:
        return none
    masks, needed = [none, *faint], [1.0]
    for mask in faint:
        gap = metric.log_scale[~mask].min() - metric.log_scale[mask].max()
        needed.append(1.0 if gap >= CLEAR_GAP else FAR_BETTER)
    errors = mapped(Descent.held_out_error, [_without(candidate, mask) for mask in masks])
    gains = np.multiply(needed, errors) <= errors[0]
    return masks[int(np.argmin(np.where(gains, errors, np.inf)))]


def _without(candidate: Candidate, columns: np.ndarray) -> Candidate:
    scaling = candidate.scaling
    return replace(candidate, scaling=replace(scaling, gain=scaling.gain * ~columns))


def _both_scales(broad: Candidate, fine: Candidate) -> Candidate:
    """The sum of the two kernels, in the points of the fine one."""
    lengths = np.asarray(fine.scaling.gain) / np.asarray(broad.scaling.gain)
    return replace(fine, kernel=fine.kernel + Matern(1.5, lengths), alpha=broad.alpha + fine.alpha)
