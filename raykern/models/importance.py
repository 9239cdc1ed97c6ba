"""How much each input column matters to a fitted model."""

from collections.abc import Callable, Sequence

import numpy as np

from raykern.columns.moments import column_sizes

MOST_COLUMNS = 256  # each costs a prediction of 64 rows or more, and pixels' shares say little


def shuffling_shares(
    predict: Callable[[np.ndarray], np.ndarray], X: np.ndarray, widths: Sequence[int]
) -> list[float] | None:
    """Each column's share of the mean squared change in predictions when it alone is shuffled.

    Column j is `widths[j]` consecutive coordinates of X. None if there are too many to try.
    """
    if len(widths) > MOST_COLUMNS:
        return None
    count = min(len(X), max(4096 // len(widths), 64), 512)
    rows = X[np.random.default_rng(0).choice(len(X), count, replace=False)]
    owners = np.repeat(np.arange(len(widths)), widths)
    others = np.roll(rows, 1, axis=0)
    trials = [np.where(owners == j, others, rows) for j in range(-1, len(widths))]
    predictions = predict(np.concatenate(trials)).reshape(len(trials), count, -1)
    changes = (
        ((predictions[1:] - predictions[0]) / column_sizes(predictions[0] - predictions[0, 0])) ** 2
    ).sum((1, 2))
    return (changes / (changes.sum() or 1)).tolist()
