"""Settle the scaling, the kernel and the ridge, as far as the options leave them open."""

from dataclasses import replace

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.scaling import Scaling, fit_scalings, principal_scaling
from raykern.kernels.stationary import Matern
from raykern.linalg.cholesky import column_sizes
from raykern.multiscale.options import ONE_CLUSTER_UP_TO, WIDE, Options
from raykern.tuning.candidates import MIDDLE, Choice, best_choice, tune_family, tune_scaling
from raykern.tuning.fine_structure import sharpened
from raykern.tuning.metric import Metric
from raykern.tuning.metric_descent import Descent
from raykern.tuning.patches import random_patches
from raykern.tuning.tuning_set import Study

LEAST_ROWS_TO_LEARN = 200
MOST_ROWS = 1 << 18
# Beyond this many columns, such as pixels, a metric is learnt only if principal axes do not win.
MANY_COLUMNS = 256
NOISY_RIDGE = 0.1  # from here, noise hides the differences between the kernel families


def choose(
    X: np.ndarray, targets: np.ndarray, share: float, options: Options, rng: np.random.Generator
) -> Choice:
    """From a sample, of which a cluster spans `share`."""
    names = ["standard", None] if options.scaling == "auto" else [options.scaling]
    given = isinstance(options.kernel, Kernel)
    scalings = fit_scalings(X, names, centred=not given or options.kernel.is_stationary)
    if given and options.alpha != "auto":
        options = replace(
            options, alpha=options.alpha + options.kernel.white_noise(scalings[0](X[:1]))
        )
    if len(X) > MOST_ROWS:  # the router needs a larger sample than tuning does
        some = np.sort(rng.choice(len(X), MOST_ROWS, replace=False))
        X, targets = X[some], targets[some]
    standard = scalings[0]
    if len(scalings) == 1 and given and options.alpha != "auto":
        return Choice(standard, options.kernel, float(options.alpha), np.nan)
    if not options.one_hot:  # every target counts alike, whatever its units
        targets = targets - targets.mean(axis=0)
        targets /= column_sizes(targets)
        targets /= column_sizes(targets.std(axis=0, keepdims=True))
    patches = random_patches(X, targets, scalings, share, rng)
    is_open = options.scaling == "auto" and not given
    if is_open and options.alpha != 0 and X.shape[1] >= WIDE and len(X) > ONE_CLUSTER_UP_TO:
        principal = principal_scaling(X, scalings[-1], rng)
        scalings = scalings if principal is None else [principal, *scalings]
    asked = options.kernel, options.alpha
    fixed = tune_scaling(patches, scalings, *asked)
    if is_open and not (fixed.scaling.name == "principal" and X.shape[1] > MANY_COLUMNS):
        study = Study.of(X, targets, share, options.has_trend, rng)
        if len(study.rows) >= LEAST_ROWS_TO_LEARN and fixed.error:
            learnt = _learn(study, standard, options, rng)
            if learnt.error * study.margin < study.judged(fixed)[0].error:
                return _best_kernel(X, targets, share, learnt, study, options, rng)
    return tune_family(patches, fixed, *asked)


def _best_kernel(
    X: np.ndarray,
    targets: np.ndarray,
    share: float,
    learnt: Choice,
    study: Study,
    options: Options,
    rng: np.random.Generator,
) -> Choice:
    """Descent saw far more patches than tuning does, so its kernel stays in the race."""
    asked, may_stay = (options.kernel, options.alpha), options.kernel in ("auto", MIDDLE)
    if may_stay and learnt.alpha >= NOISY_RIDGE:
        return learnt
    residuals = targets - learnt.scaling(X) @ study.trend(
        learnt.scaling(study.rows[: study.n_seen])
    )
    patches = random_patches(X, residuals, [learnt.scaling], share, rng)
    tuned = tune_family(patches, tune_scaling(patches, [learnt.scaling], *asked), *asked)
    return best_choice(study.judged(learnt, tuned)) if may_stay else tuned


def _learn(
    study: Study,
    standard: Scaling,
    options: Options,
    rng: np.random.Generator,
) -> Choice:
    """Scales and bends; a second start if a column has fine structure; then a linear map.

    The effort grows with the rows, as the fit's does, up to a limit.
    """
    rows, n = standard(study.rows[: study.n_seen]), len(study.rows)
    ridge = None if options.alpha == "auto" else float(options.alpha)
    descend = Descent(study, rows, int(np.clip(n // 500, 10, 20)), 4 if n > 10_000 else 2, ridge)

    def as_choice(metric: Metric) -> Choice:
        alpha = metric.ridge if ridge is None else ridge
        return Choice(metric.scaling(standard), Matern(1.5), alpha, np.nan)

    lesson = descend(Metric.initial(rows[:4096]), 0.2, rng)
    metrics = [lesson.metric]
    if (start := sharpened(lesson, rows)) is not None:
        metrics.append(descend(start, 0.15, rng).metric)
    found = [(study.judged(as_choice(metric))[0], metric) for metric in metrics]
    best, metric = min(found, key=lambda pair: pair[0].error)
    if not 1 < rows.shape[1] <= min(WIDE, np.sqrt(2 * len(rows))):  # a map has d² entries
        return best
    mixed = descend(replace(metric, mixing=np.eye(rows.shape[1])), 0.1, rng).metric
    before, after = study.judged(best, as_choice(mixed))
    if best_choice([before, after]) is before:
        return best
    return replace(after, error=best.error * after.error / before.error)
