"""Learn metrics: scales and bends, a second start for fine structure, and then a linear map."""

from dataclasses import replace

import numpy as np

from raykern.kernels.scaling import Scaling
from raykern.kernels.stationary import Matern
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.fine_structure import fine_scale_start
from raykern.tuning.metric import Metric
from raykern.tuning.metric_descent import Descent, descend
from raykern.tuning.options import WIDE, Options
from raykern.tuning.tuning_set import TuningSet

# Patches err by about this much, and the second start has its bins' evidence besides.
FINE_DOUBT = 1.03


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
    n_steps = int(np.clip(n // 500, 10, 20))
    mixes = may_mix and 1 < d <= min(WIDE, np.sqrt(2 * len(rows)))  # a map has d² entries

    def as_candidate(metric: Metric) -> Candidate:
        alpha = metric.ridge if ridge is None else ridge
        n_learnt = 3 * d + (0 if metric.mixing is None else d * (d - 1) // 2)
        return Candidate(metric.scaling(standard), Matern(1.5), alpha, np.nan, n_learnt, True)

    with sharing(pool, Descent(data, rows, 2 if n > 10_000 else 1, ridge), "Tuning") as mapped:
        learnt = descend(mapped, Metric.initial(rows[:4096]), 0.2, n_steps, rng)
        metric, sums = learnt.metric, []
        if (start := fine_scale_start(learnt, rows)) is not None:
            fine = descend(mapped, start, 0.15, n_steps, rng).metric
            pair = as_candidate(metric), as_candidate(fine)
            errors = mapped(Descent.held_out_error, pair)
            metric = fine if errors[1] < FINE_DOUBT * errors[0] else metric
            sums = [_both_scales(*pair)] if options.kernel == options.alpha == "auto" else []
        metrics = [metric]
        if mixes:
            start = replace(metric, mixing=np.eye(d))
            metrics.append(descend(mapped, start, 0.1, n_steps * 3 // 2, rng).metric)
    found = list(map(as_candidate, metrics))
    return found + sums * may_mix if metric is not learnt.metric else sums * may_mix + found


def _both_scales(broad: Candidate, fine: Candidate) -> Candidate:
    """The sum of the two kernels, in the points of the fine one."""
    lengths = np.asarray(fine.scaling.gain) / np.asarray(broad.scaling.gain)
    return replace(fine, kernel=fine.kernel + Matern(1.5, lengths), alpha=broad.alpha + fine.alpha)
