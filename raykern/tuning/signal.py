"""Where the signal is, so that a few patches cannot miss a rare class or a narrow bump."""

from dataclasses import replace

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.linalg.least_squares import trend_of

CELL_ROWS, MOST_CELLS = 48, 1024  # half of a patch's dense part; more cells would take seconds
MOST_AXES = 32  # of the random projection in which wide rows are cut into cells
LONE_ROWS = 2  # a cell's largest errors are left out, since outliers are no signal
RARE = 0.25  # of an even share; a commoner class is met by patches often enough
# With its signal in a smaller share of the cells, ten random patches see it once or never.
CONCENTRATED = 0.1


def anchor_density(
    X: np.ndarray, targets: np.ndarray, scaling: Scaling, one_hot: bool, rng: np.random.Generator
) -> np.ndarray | None:
    """How much more often than by chance each row should anchor a patch, (n,), with a mean of one.

    The rows are cut into compact cells. Each has the errors of two first fits: its own median, and
    a linear trend or, for classes, one that knows no rare class. Half of the anchors follow those
    errors that few cells hold. None if there are none, since weights would then only add noise.
    """
    bounds = block_bounds(len(X), max(CELL_ROWS, len(X) // MOST_CELLS))
    points, sizes = _narrow(X, scaling, rng), np.diff(bounds)
    (order,) = split_together([points], bounds, rng)
    if one_hot:
        counts = targets.sum(axis=0)
        missed = targets @ ((counts < RARE * counts.mean()) / np.maximum(counts, 1))
    else:
        slopes, offset = trend_of(points, targets, np.ones(len(X)))
        linear = np.clip(points @ slopes + offset, targets.min(axis=0), targets.max(axis=0))
        missed = squared_norms(targets - linear)
    signals = np.empty((2, len(sizes)))
    for size in np.unique(sizes):
        cells = order[bounds[:-1][sizes == size, None] + np.arange(size)]
        errors = np.array([missed[cells], _about_median(targets[cells])])
        signals[:, sizes == size] = np.sort(errors)[..., :-LONE_ROWS].sum(axis=2)
    followed = [s / s.sum() for s in signals if s.sum() ** 2 < CONCENTRATED * len(s) * (s @ s)]
    if not followed:
        return None
    density = np.empty(len(X))
    density[order] = np.repeat(0.5 + 0.5 * np.mean(followed, axis=0) * len(X) / sizes, sizes)
    return density


def _narrow(X: np.ndarray, scaling: Scaling, rng: np.random.Generator) -> np.ndarray:
    if X.shape[1] <= MOST_AXES:
        return scaling(X)
    axes = rng.standard_normal((X.shape[1], MOST_AXES))
    return replace(scaling, projection=axes, length=np.ones(MOST_AXES))(X)


def _about_median(targets: np.ndarray) -> np.ndarray:
    """The squared errors (cells, m), from the targets (cells, m, t)."""
    return ((targets - np.sort(targets, axis=1)[:, [targets.shape[1] // 2]]) ** 2).sum(axis=2)
