"""A model's scores at held-out rows, beside those of the model that ignores the features."""

import warnings
from functools import partial

import numpy as np

from raykern.columns.moments import root_mean_square
from raykern.files.json_value import Json
from raykern.files.table import listing

LEAST_ROWS = 30  # on fewer, a poor score may be bad luck
LEAST_OF_A_CLASS = 10


def regression_scores(
    truth: np.ndarray, errors: np.ndarray, weights: np.ndarray | None = None
) -> Json:
    """A value for each target. The trivial model is the mean."""
    rmse = root_mean_square(errors, weights)
    trivial = root_mean_square(truth - np.average(truth, 0, weights), weights)
    varies = (np.ptp(truth, axis=0) > 0) & (trivial > 0)
    r2 = np.where(varies, 1 - (rmse / np.where(varies, trivial, np.inf)) ** 2, 1.0)
    return {"rmse": rmse.tolist(), "trivial_rmse": trivial.tolist(), "r2": r2.tolist()}


def classification_scores(
    one_hot: np.ndarray,
    log_chances: np.ndarray,
    weights: np.ndarray | None = None,
    slots: np.ndarray | None = None,
) -> Json:
    """The trivial model gives every row the classes' shares. None marks a score that needs a class
    which no held-out row has. The AUC is the mean of each class's against the rest. Repeats of a
    row have the same `slots`."""
    slots = np.arange(len(one_hot)) if slots is None else slots
    weights = np.ones(len(one_hot)) if weights is None else weights
    truth, counts, n = one_hot.argmax(axis=1), weights @ one_hot, weights.sum()
    hits, seen = weights * (log_chances.argmax(axis=1) == truth), np.flatnonzero(counts)
    areas = [
        _auc_with_repeats(log_chances[:, k], truth == k, weights, slots)
        for k in seen
        if len(seen) > 1
    ]
    return {
        "accuracy": float(hits.sum() / n),
        "trivial_accuracy": float(counts.max() / n),
        "log_loss": float(-weights @ log_chances[np.arange(len(truth)), truth] / n),
        "trivial_log_loss": float(counts[seen] @ np.log(n / counts[seen]) / n),
        "auc": float(np.mean(areas)) if areas else None,
        "recall": [float(h / c) if c else None for h, c in zip(hits @ one_hot, counts)],
    }


def _auc_with_repeats(
    scores: np.ndarray, inside: np.ndarray, weights: np.ndarray, slots: np.ndarray
) -> float:
    """Two repeats of a row tie, as they would in a query. Their held-out scores differ only by the
    label that each lacks, which ranks every such pair wrongly."""
    from sklearn.metrics import roc_auc_score

    auc = partial(roc_auc_score, inside, sample_weight=weights)
    if slots.max() + 1 == len(slots):
        return auc(scores)
    return (
        auc(scores)
        - auc(slots * len(scores) + np.unique(scores, return_inverse=True)[1])
        + auc(slots)
    )


def is_no_better(relative_loss: float, n_rows: float) -> bool:
    """Than the trivial model. Tuning alone gains a few rows' worth on a shuffled target."""
    return n_rows >= LEAST_ROWS and relative_loss > 0.995 - 6 / n_rows


def warn_nothing_learnt(n_rows: int, target: str) -> None:
    warnings.warn(
        f"Little or nothing was learnt: on {n_rows:,} held-out rows, {target} is predicted hardly "
        "better, or worse, than without the features. The importances then mean nothing.",
        stacklevel=4,
    )


def warn_of_missed_classes(counts: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    predicted = np.bincount(scores.argmax(axis=1), minlength=len(labels))
    missed = labels[(counts >= LEAST_OF_A_CLASS) & (predicted == 0)]
    if len(missed):
        warnings.warn(
            f"No held-out row was predicted as {listing(missed.tolist())}. To find such rows, rank "
            "them by their probabilities, or give class_weight='balanced'.",
            stacklevel=4,
        )
