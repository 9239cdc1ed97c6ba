"""Which of several targets may share a kernel, a metric and a ridge, and so their factors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raykern.data.rows import Rows
from raykern.kernels.base import Kernel
from raykern.parallel.pool import Pool
from raykern.tuning.candidates import Candidate
from raykern.tuning.choosing import LEAST_ROWS, Tuner, TuningResult, choose, fixed_scalings
from raykern.tuning.options import Options

AS_GOOD = 1.03  # times a target's least error
FEW = 8  # targets, each of which is tuned alone
PATIENCE, MOST_TUNINGS = 4, 16  # of more: tunings in a row that gain nothing, and in all
Shares = list[
    tuple[list[int], TuningResult | None]
]  # some targets, and their result if it is known


def without_tuning(n_rows: int, n_targets: int, options: Options) -> Shares | None:
    """The groups, where the options alone decide them."""
    if not options.likelihood.is_gaussian:  # each target has wild rows of its own
        return [([j], None) for j in range(n_targets)]
    is_given = isinstance(options.kernel, Kernel) and options.alpha != "auto"
    if n_targets == 1 or is_given or n_rows < LEAST_ROWS:
        return [(list(range(n_targets)), None)]
    return None


@dataclass(frozen=True)
class Sharing:
    """A job for a coordinator, on a sample of `n_rows` rows that have all of the targets."""

    rows: Rows
    n_rows: int
    options: Options

    def __call__(self, pool: Pool) -> Shares:
        every = list(range(self.rows.targets.shape[1]))
        tuner = self._tuner(every, pool)
        varied = np.flatnonzero(np.ptp(tuner.sample.targets, axis=0) > 0).tolist()
        if len(tuner.sample) < LEAST_ROWS or len(varied) < 2:
            return [(every, None)]
        regions, allowed = tuner.regions(tuner.standard), np.ones(len(tuner.sample), bool)
        with tuner.comparison() as comparison:

            def errors(candidate: Candidate) -> np.ndarray:
                return comparison.errors_by_target(
                    candidate, tuner.folds_within(regions, allowed, candidate)
                )

            tried = self._tried(varied, errors, pool)
        shares: Shares = []
        for k, columns in _covers(tried, varied):
            tuning = tried[k].tuning
            if columns != tried[k].columns:
                tuning = self._tuner(columns, pool).result_for(tuning.candidate)
            shares.append((columns, tuning))
        return sorted(shares, key=lambda share: share[0])

    def _tuner(self, columns: list[int], pool: Pool) -> Tuner:
        options, rng = self.options, np.random.default_rng([self.options.seed, 4])
        rows = self.rows.of_targets(columns)
        return Tuner(rows, fixed_scalings(rows, options), self.n_rows, options, pool, rng)

    def _tried(
        self, varied: list[int], errors: Callable[[Candidate], np.ndarray], pool: Pool
    ) -> list["_Tuned"]:
        """Many targets are tuned together, and then alone the best and the worst fitted in turn:
        a common ridge is too large for the first, and a common metric may miss the second."""

        def tuned(columns: list[int]) -> _Tuned:
            tuning = choose(self.rows.of_targets(columns), self.n_rows, self.options, pool)
            return _Tuned(columns, tuning, errors(tuning.candidate))

        if len(varied) <= FEW:
            return [tuned([j]) for j in varied]
        tried, waiting, idle = [tuned(list(range(self.rows.targets.shape[1])))], list(varied), 0
        first = tried[0].errors
        while waiting and idle < PATIENCE and len(tried) < MOST_TUNINGS:
            least = np.min([each.errors for each in tried], axis=0)
            helped = least * AS_GOOD < first  # by a tuning for another, which they may resemble
            sign = 1 if len(tried) % 2 else -1
            waiting.remove(j := min(waiting, key=lambda j: (helped[j], sign * least[j])))
            tried.append(tuned([j]))
            idle = 0 if tried[-1].errors[j] * AS_GOOD < least[j] else idle + 1
        return tried


@dataclass(frozen=True)
class _Tuned:
    columns: list[int]
    tuning: TuningResult
    errors: np.ndarray  # of every target, on the same held-out rows for all

    @property
    def reach(self) -> tuple[bool, int, int]:
        """What decides a model's answers far from the rows, which those errors do not show."""
        candidate = self.tuning.candidate
        return candidate.trend, candidate.centers + candidate.pooled, len(candidate.kernel.terms())


def _covers(tried: list[_Tuned], varied: list[int]) -> list[tuple[int, list[int]]]:
    """A few of the tunings, and the targets of each. The one that serves most is taken first."""
    errors = np.array([each.errors for each in tried])
    serves = errors <= AS_GOOD * errors.min(axis=0)
    for k, alone_tuned in enumerate(tried):
        if len(alone_tuned.columns) == 1:
            (j,), alike = (
                alone_tuned.columns,
                np.array([each.reach == alone_tuned.reach for each in tried]),
            )
            serves[:, j] = alike & (errors[:, j] <= AS_GOOD * errors[k, j])
    serves[:, np.setdiff1d(range(errors.shape[1]), varied)] = True
    left, covers = np.ones(errors.shape[1], bool), []
    while left.any():
        k = int((serves & left).sum(axis=1).argmax())
        columns = np.flatnonzero(serves[k] & left).tolist()
        alone = [i for i, each in enumerate(tried) if each.columns == columns]
        covers.append((alone[0] if alone and len(columns) == 1 else k, columns))
        left[columns] = False
    return covers
