"""A model's scores at held-out rows, beside those of the model that ignores the features."""

import warnings
from typing import Any

import numpy as np
from scipy.stats import rankdata

from raykern.files.table import listing
from raykern.linalg.cholesky import column_sizes

LEAST_ROWS = 30  # on fewer, a poor score may be bad luck
LEAST_OF_A_CLASS = 10


def regression_scores(truth: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """A value for each target. The trivial model is the mean."""
    rmse, trivial = _root_mean_square(errors), _root_mean_square(truth - truth.mean(axis=0))
    varies = np.ptp(truth, axis=0) > 0
    r2 = np.where(varies, 1 - (rmse / np.where(varies, trivial, np.inf)) ** 2, 1.0)
    return {"rmse": rmse.tolist(), "trivial_rmse": trivial.tolist(), "r2": r2.tolist()}


def classification_scores(one_hot: np.ndarray, log_chances: np.ndarray) -> dict[str, Any]:
    """The trivial model gives every row the classes' shares. None marks a score that needs a class
    which no held-out row has. The AUC is the mean of each class's against the rest."""
    truth, counts, n = one_hot.argmax(axis=1), one_hot.sum(axis=0), len(one_hot)
    hits, seen = log_chances.argmax(axis=1) == truth, counts > 0
    above = (rankdata(log_chances, axis=0) * one_hot).sum(axis=0) - counts * (counts + 1) / 2
    auc = float(np.mean(above[seen] / (counts * (n - counts))[seen])) if seen.sum() > 1 else None
    return {
        "accuracy": float(hits.mean()),
        "trivial_accuracy": float(counts.max() / n),
        "log_loss": float(-log_chances[np.arange(n), truth].mean()),
        "trivial_log_loss": float(counts[seen] @ np.log(n / counts[seen]) / n),
        "auc": auc,
        "recall": [float(h / c) if c else None for h, c in zip(hits @ one_hot, counts)],
    }


def is_no_better(relative_loss: float, n_rows: int) -> bool:
    """Than the trivial model. Tuning alone gains a few rows' worth on a shuffled target."""
    return n_rows >= LEAST_ROWS and relative_loss > 0.995 - 6 / n_rows


def warn_nothing_learnt(n_rows: int, target: str) -> None:
    warnings.warn(
        f"Little or nothing was learnt: on {n_rows:,} held-out rows, {target} is predicted hardly "
        "better, or worse, than without the features. The importances then mean nothing.",
        stacklevel=4,
    )


def warn_of_missed_classes(one_hot: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    predicted = np.bincount(scores.argmax(axis=1), minlength=len(labels))
    missed = labels[(one_hot.sum(axis=0) >= LEAST_OF_A_CLASS) & (predicted == 0)]
    if len(missed):
        warnings.warn(
            f"No held-out row was predicted as {listing(missed.tolist())}. To find such rows, rank "
            "them by their probabilities.",
            stacklevel=4,
        )


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    size = column_sizes(values)  # squares may overflow
    return size * np.sqrt(((values / size) ** 2).mean(axis=0))
