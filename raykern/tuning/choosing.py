"""Settle the scaling, the kernel and the ridge, as far as the options leave them open."""

from dataclasses import replace

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.ranges import Ranges
from raykern.kernels.scaling import Scaling, fit_scalings, principal_scaling
from raykern.kernels.stationary import Matern
from raykern.linalg.cholesky import column_sizes
from raykern.tuning.candidates import MIDDLE, Candidate, best_candidate, tune_family, tune_scaling
from raykern.tuning.fine_structure import fine_scale_start
from raykern.tuning.metric import Metric
from raykern.tuning.metric_descent import Descent
from raykern.tuning.options import ONE_CLUSTER_UP_TO, WIDE, Options
from raykern.tuning.patches import random_patches
from raykern.tuning.signal import anchor_density
from raykern.tuning.tuning_set import TuningSet

LEAST_ROWS_TO_LEARN = 200  # with fewer, the 50 held-out rows cannot tell a gain from chance
MOST_ROWS = 1 << 18  # the patches hold far fewer, so more would only slow their search
# Beyond this many columns, such as pixels, a metric is learnt only if principal axes do not win.
MANY_COLUMNS = 256
NOISY_RIDGE = 0.1  # from here, noise hides the differences between the kernel families


def choose(
    X: np.ndarray, targets: np.ndarray, share: float, options: Options, rng: np.random.Generator
) -> Candidate:
    """From a sample, of which a cluster spans `share`."""
    names = ["standard", None] if options.scaling == "auto" else [options.scaling]
    given = isinstance(options.kernel, Kernel)
    # A kernel object on unscaled rows is the textbook formula, wherever the query lies.
    ranges = None if given and options.scaling is None else Ranges.of(X)
    scalings = fit_scalings(X, names, not given or options.kernel.is_stationary, ranges)
    standard = scalings[0]
    if given and options.alpha != "auto":
        alpha = float(options.alpha) + options.kernel.white_noise(standard(X[:1]))
        if len(scalings) == 1:
            return Candidate(standard, options.kernel, alpha, np.nan)
        options = replace(options, alpha=alpha)
    X, targets = _tuning_rows(X, targets, ranges, rng)
    if not options.one_hot:  # every target counts alike, whatever its units
        targets = targets - targets.mean(axis=0)
        targets /= column_sizes(targets)
        targets /= column_sizes(targets.std(axis=0, keepdims=True))
    density = anchor_density(
        X, targets, standard, options.one_hot, np.random.default_rng([options.seed, 0, 2])
    )
    patches = random_patches(X, targets, density, scalings, share, rng)
    is_open = options.scaling == "auto" and not given
    if is_open and options.alpha != 0 and X.shape[1] >= WIDE and len(X) > ONE_CLUSTER_UP_TO:
        principal = principal_scaling(X, scalings[-1], rng)
        scalings = scalings if principal is None else [principal, *scalings]
    asked = options.kernel, options.alpha
    fixed = tune_scaling(patches, scalings, *asked)
    if is_open and not (fixed.scaling.name == "principal" and X.shape[1] > MANY_COLUMNS):
        data = TuningSet.of(X, targets, density, share, options.has_trend, rng)
        if len(data.rows) >= LEAST_ROWS_TO_LEARN and fixed.error:
            learnt = _learn(data, standard, options, rng)
            if learnt.error * data.margin < data.scored(fixed)[0].error:
                return _best_kernel(X, targets, density, share, learnt, data, options, rng)
    return tune_family(patches, fixed, *asked)


def _tuning_rows(
    X: np.ndarray, targets: np.ndarray, ranges: Ranges | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The router needs a larger sample than tuning does. A row with a fill value would mislead."""
    sound = np.ones(1, bool) if ranges is None else ~ranges.far(X).any(axis=1)
    if 0.5 < sound.mean() < 1:
        X, targets = X[sound], targets[sound]
    if len(X) <= MOST_ROWS:
        return X, targets
    some = np.sort(rng.choice(len(X), MOST_ROWS, replace=False))
    return X[some], targets[some]


def _best_kernel(
    X: np.ndarray,
    targets: np.ndarray,
    density: np.ndarray | None,
    share: float,
    learnt: Candidate,
    data: TuningSet,
    options: Options,
    rng: np.random.Generator,
) -> Candidate:
    """Descent saw far more patches than tuning does, so its kernel stays in the race."""
    asked, may_stay = (options.kernel, options.alpha), options.kernel in ("auto", MIDDLE)
    if may_stay and learnt.alpha >= NOISY_RIDGE:
        return learnt
    residuals = targets - learnt.scaling(X) @ data.trend(learnt.scaling(data.rows[: data.n_seen]))
    patches = random_patches(X, residuals, density, [learnt.scaling], share, rng)
    tuned = tune_family(patches, tune_scaling(patches, [learnt.scaling], *asked), *asked)
    return best_candidate(data.scored(learnt, tuned)) if may_stay else tuned


def _learn(
    data: TuningSet, standard: Scaling, options: Options, rng: np.random.Generator
) -> Candidate:
    """Scales and bends; a second start if a column has fine structure; then a linear map.

    The effort grows with the rows, as the fit's does, up to a limit.
    """
    rows, n = standard(data.rows[: data.n_seen]), len(data.rows)
    ridge = None if options.alpha == "auto" else float(options.alpha)
    descend = Descent(data, rows, int(np.clip(n // 500, 10, 20)), 4 if n > 10_000 else 2, ridge)

    def as_candidate(metric: Metric) -> Candidate:
        alpha = metric.ridge if ridge is None else ridge
        return Candidate(metric.scaling(standard), Matern(1.5), alpha, np.nan)

    learnt = descend(Metric.initial(rows[:4096]), 0.2, rng)
    metrics = [learnt.metric]
    if (start := fine_scale_start(learnt, rows)) is not None:
        metrics.append(descend(start, 0.15, rng).metric)
    found = [(data.scored(as_candidate(metric))[0], metric) for metric in metrics]
    best, metric = min(found, key=lambda pair: pair[0].error)
    if not 1 < rows.shape[1] <= min(WIDE, np.sqrt(2 * len(rows))):  # a map has d² entries
        return best
    mixed = descend(replace(metric, mixing=np.eye(rows.shape[1])), 0.1, rng).metric
    before, after = data.scored(best, as_candidate(mixed))
    if best_candidate([before, after]) is before:
        return best
    return replace(after, error=best.error * after.error / before.error)
