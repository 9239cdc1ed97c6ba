"""The figures that `raykern evaluate` prints."""

import re

import numpy as np

from raykern.cli.terminal import note
from raykern.columns.cells import loose
from raykern.files.table import listing


def of_numbers(truth: np.ndarray, predicted: np.ndarray, names: list[str]) -> dict[str, float]:
    truth, predicted = truth.reshape(len(truth), -1), predicted.reshape(len(truth), -1)
    if truth.shape != predicted.shape:
        raise ValueError(f"The model has {predicted.shape[1]} targets; give --target for each.")
    scores = {}
    for name, true, guess in zip(names, truth.T, predicted.T):
        if not (known := ~np.isnan(true)).any():
            note(f"No row has a value of {name!r}, so it is not scored.")
            continue
        true, guess = true[known], guess[known]
        suffix = f" of {name}" if len(names) > 1 else ""
        scores[f"rmse{suffix}"] = float(np.sqrt(np.mean((true - guess) ** 2)))
        scores[f"mae{suffix}"] = float(np.abs(true - guess).mean())
        if len(true) > 1:
            scores[f"r2{suffix}"] = _r2(true, guess)
    return scores


def _r2(true: np.ndarray, guess: np.ndarray) -> float:
    """As scikit-learn's, whose import takes a second: of a constant, 1 if exact and else 0."""
    left, whole = np.sum((true - guess) ** 2), np.sum((true - true.mean()) ** 2)
    return float(1 - left / whole if whole else not left)


def class_positions(truth: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Each label's column among the classes, or −1. A file's 1 is a model's 1.0 or "1"."""
    known = {loose(str(label)): position for position, label in enumerate(classes)}
    exact = {str(label): position for position, label in enumerate(classes)}
    distinct, inverse = np.unique(truth, return_inverse=True)
    positions = {text: exact.get(text, known.get(loose(text), -1)) for text in map(str, distinct)}
    if unseen := [text for text, position in positions.items() if position < 0]:
        note(f"Labels that the model never saw count as errors: {listing(unseen)}.")
    return np.array(list(positions.values()))[inverse]


def of_classes(positions: np.ndarray, chances: np.ndarray) -> dict[str, float]:
    given = np.where(positions >= 0, chances[np.arange(len(positions)), positions], 0)
    return {
        "accuracy": float(np.mean(chances.argmax(axis=1) == positions)),
        "log loss": float(-np.log(np.maximum(given, 1e-15)).mean()),
    }


def in_a_line(scores: dict[str, float]) -> str:
    """For a plot's title. It has room for the first two targets."""
    kinds = "rmse", "r2", "log loss"
    shown = [(name, value) for name, value in scores.items() if name.startswith(kinds)]
    line = ", ".join(f"{name[:24]} {value:.4g}" for name, value in shown[:4])
    return re.sub(r"(^|, )r2", r"\1R²", re.sub(r"(^|, )rmse", r"\1RMSE", line))
