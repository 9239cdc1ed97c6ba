"""Greedy choice of a subset: the paper's Algorithm 1."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import require_option


def greedy_search(
    score: Callable[[np.ndarray], ArrayLike], n: int, *, batch_size: int = 1, start: ArrayLike = ()
) -> np.ndarray:
    """n distinct indices: `start`, and then again and again the `batch_size` of highest score.

    `score(chosen)` rates every candidate, given the indices chosen so far. Each call's `chosen`
    extends the last one's, so a score may keep running sums.
    """
    require_option("n", n, count_from=1)
    require_option("batch_size", batch_size, count_from=1)
    chosen = checked_start(start, n)
    while len(chosen) < n:
        scores = np.array(score(chosen), dtype=float)
        if scores.ndim != 1 or np.isnan(scores).any():
            raise ValueError("score must return one number, not NaN, for each candidate.")
        if len(scores) < n or np.any(chosen >= len(scores)):
            raise ValueError(f"n or start is beyond the {len(scores)} candidates.")
        losses = -np.maximum(scores, -np.finfo(float).max)
        losses[chosen] = np.inf
        count = min(batch_size, n - len(chosen))
        best = [losses.argmin()] if count == 1 else np.argsort(losses, kind="stable")[:count]
        chosen = np.append(chosen, best)
    return chosen


def checked_start(start: ArrayLike, n: int) -> np.ndarray:
    chosen = np.asarray(start)
    whole = chosen.ndim == 1 and (not chosen.size or chosen.dtype.kind in "iu")
    if not whole or np.any(chosen < 0) or len(np.unique(chosen)) < len(chosen) or len(chosen) > n:
        raise ValueError(f"start must list at most {n} distinct row numbers.")
    return chosen.astype(np.int64)
