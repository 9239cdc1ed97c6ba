"""Find a column that matters at a far finer scale than a metric sees, such as the day in a year.

Descent cannot reach such a scale: in between, the error is flat or even rises.
"""

from dataclasses import replace

import numpy as np

from raykern.tuning.metric import Metric
from raykern.tuning.metric_descent import LearntMetric

BINS = (32, 128, 512, 2048)
LEAST_SHARE = 0.02  # of the error; a smaller gain does not pay for a second descent


def fine_scale_start(learnt: LearntMetric, rows: np.ndarray) -> Metric | None:
    """The metric, with a length scale of one bin in the column that best explains its errors."""
    metric, errors = learnt.metric, learnt.errors
    limit = np.quantile(np.abs(errors), 0.95)
    errors = np.clip(errors, -limit, limit)
    errors = errors - errors.mean(axis=0)
    unmixed, best = metric.unmixed(rows[learnt.rows]), (LEAST_SHARE, -1, 0.0)
    for j in np.flatnonzero(np.isfinite(metric.log_bend)):
        for count in (count for count in BINS if 4 * count <= len(errors)):
            edges = np.unique(
                np.quantile(unmixed[:, j], np.linspace(0, 1, count + 1), method="lower")
            )
            width = float(np.median(np.diff(edges))) if len(edges) > 2 else np.inf
            share = _explained(np.searchsorted(edges, unmixed[:, j]), errors)
            if width < 0.1 and share > 1.1 * best[0]:
                best = share, int(j), width
    if best[1] < 0:
        return None
    log_scale = metric.log_scale.copy()
    log_scale[best[1]] -= np.log(best[2])
    return replace(metric, log_scale=log_scale, log_ridge=np.log(np.array(max(metric.ridge, 0.1))))


def _explained(bins: np.ndarray, errors: np.ndarray) -> float:
    """The share of the variance between the bins, less four deviations above what chance gives."""
    counts = np.bincount(bins)
    between = sum((np.bincount(bins, e) ** 2 / np.maximum(counts, 1)).sum() for e in errors.T)
    used = np.count_nonzero(counts)
    chance = (used + 4 * np.sqrt(2 * used)) / len(errors)
    return between / (np.vdot(errors, errors) + 1e-300) - chance
