"""A comparison's errors at one scale, as rows of the user's data in the user's units."""

from dataclasses import dataclass

import numpy as np

from raykern.tuning.comparison import Results
from raykern.tuning.sample import Sample


@dataclass(frozen=True)
class HeldOut:
    """Some rows, each predicted without its group or without itself, as `scale` says."""

    scale: str
    ids: np.ndarray
    predictions: np.ndarray
    stds: np.ndarray

    @staticmethod
    def of(scale: str, results: Results, sample: Sample) -> "HeldOut":
        """Each repeat of a distinct row has that row's prediction."""
        distinct = np.concatenate([holdout.held for holdout, _ in results[scale]])
        errors = np.concatenate([outcome.errors for _, outcome in results[scale]])
        stds = np.concatenate([np.outer(o.variances**0.5, o.amplitude) for _, o in results[scale]])
        positions = np.full(len(sample), -1)
        positions[distinct] = np.arange(len(distinct))
        held = positions[sample.slots] >= 0
        ids, at = sample.ids[held], positions[sample.slots[held]]
        predicted = sample.shift + sample.size * (sample.targets[distinct] - errors)[at]
        return HeldOut(scale, ids, predicted, sample.size * stds[at])


@dataclass(frozen=True)
class GapErrors:
    """The errors at rows and in gaps, from which `std` learns to grow away from the rows."""

    results: Results
    shape: tuple[int, ...]  # of the sample
    n_grid_columns: int
