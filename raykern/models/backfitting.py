"""Fit a sum of stages, each in turn to what the others leave, for as long as held-out rows gain."""

from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from raykern.columns.moments import column_sizes
from raykern.kernels.compiled import squared_norms

HELD_SHARE, MOST_HELD, LEAST_ROWS = 0.15, 4096, 10
MOST_TUNINGS, MOST_REFITS = 4, 12  # sweeps of each kind; the refits follow each tuning
GAIN = 0.01  # of the held-out error, below which a sweep is the last of its run
STALE = 0.8  # once what the others leave has shrunk to this, a stage's kernel and ridge are stale
USUAL, WILD = 0.9, 4  # a quantile of the errors, and how many times that is wild


class Stage(Protocol):
    """It has all the rows, and is fitted to as many of the first as there are targets (n, t)."""

    def fit(self, targets: np.ndarray) -> Self: ...

    def refit(self, targets: np.ndarray) -> Self:
        """As `fit`, but it may keep its choices. Both leave this stage whole."""

    def predict(self) -> np.ndarray:
        """At all the rows."""


SomeStage = TypeVar("SomeStage", bound=Stage)


@dataclass(frozen=True)
class _Sweep(Generic[SomeStage]):
    stages: list[SomeStage]
    values: list[np.ndarray]  # of each stage, at all the rows
    residuals: np.ndarray

    def again(self, n_rows: int, tune: bool) -> "_Sweep[SomeStage]":
        stages, values, residuals = list(self.stages), list(self.values), self.residuals
        for i, stage in enumerate(stages):
            left = residuals + values[i]
            stages[i] = (stage.fit if tune else stage.refit)(left[:n_rows])
            values[i] = stages[i].predict()
            residuals = left - values[i]
        return _Sweep(stages, values, residuals)


def held_out_last(n_rows: int, groups: np.ndarray | None) -> tuple[np.ndarray, int]:
    """An order of the rows, and how many come before those to hold out: rows, or whole groups."""
    if n_rows < LEAST_ROWS:
        raise ValueError(f"A chain needs {LEAST_ROWS} rows, to hold some out; n_samples={n_rows}.")
    labels = np.arange(n_rows) if groups is None else groups
    ranks = np.random.default_rng(0).permutation(labels.max() + 1)[labels]
    sizes, room = np.bincount(ranks), min(int(HELD_SHARE * n_rows), MOST_HELD)
    small = sizes <= max(room, sizes.min())
    filled = np.cumsum(sizes * small)
    held = (small & (filled <= max(room, sizes[small][0])))[ranks]
    return np.argsort(held, kind="stable"), int((~held).sum())


def backfit(
    stages: list[SomeStage], targets: np.ndarray, weights: np.ndarray, n_seen: int, robust: bool
) -> tuple[list[SomeStage], np.ndarray]:
    """The stages fitted to all the rows, and the errors beyond `n_seen` before those joined.

    A stage's first tuning takes the later stages' share for noise, so the stages are tuned again
    while that share falls. If `robust`, wild rows among the held-out ones have little say.
    """
    middle = np.median(targets, axis=0) if robust else np.average(targets, 0, weights)
    size = column_sizes((_capped if robust else np.abs)(targets - middle))

    def error(sweep: _Sweep) -> float:
        errors = sweep.residuals[n_seen:] / size
        return float(weights[n_seen:] @ squared_norms(_capped(errors) if robust else errors)) ** 0.5

    def settled(sweep: _Sweep[SomeStage]) -> _Sweep[SomeStage]:
        for _ in range(MOST_REFITS * (len(stages) > 1)):
            last, sweep = sweep, min(sweep, sweep.again(n_seen, False), key=error)
            if error(sweep) >= (1 - GAIN) * error(last):
                break
        return sweep

    best = _Sweep(stages, [np.zeros(targets.shape)] * len(stages), targets)
    tuned_at = error(replace(best, residuals=targets - middle))
    best = settled(best.again(n_seen, True))
    for _ in range((MOST_TUNINGS - 1) * (len(stages) > 1)):
        if error(best) >= STALE * tuned_at:
            break
        tuned_at = error(best)
        best = min(best, settled(best.again(n_seen, True)), key=error)
    return best.again(len(targets), False).stages, best.residuals[n_seen:]


def wild_rows(errors: np.ndarray) -> np.ndarray:
    return (np.abs(errors) > WILD * _capped(errors).max(axis=0)).max(axis=1)


def _capped(errors: np.ndarray) -> np.ndarray:
    return np.minimum(np.abs(errors), np.quantile(np.abs(errors), USUAL, axis=0, method="lower"))
