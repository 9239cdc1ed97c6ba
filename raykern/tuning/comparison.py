"""Finalists compete on the same held-out rows, at every scale."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike

from raykern.kernels.compiled import squared_norms
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import Mapper, in_runs, sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.folds import ON_CLUSTERS, Fold, Holdout
from raykern.tuning.paired import Gain, gains
from raykern.tuning.trials import Outcome, Trials
from raykern.tuning.weights import HeldOutLoss

# What a slower kernel or a wider point must gain, as a share of the error.
SLOW_KERNEL, TWICE_AS_WIDE = 0.003, 0.005
# Of the largest errors. A trial's coarse level sees few rows, and may miss a column's rare value.
CAPPED = 1e-3
COMPANION_PRICE = 0.005  # as a share of the squared error
Results = dict[str, list[tuple[Holdout, Outcome]]]  # by scale


@dataclass
class Comparison:
    trials: Trials
    folds: list[Fold]
    mapped: Mapper
    _known: list[tuple[Candidate, Results]] = field(default_factory=list)

    def best(
        self,
        candidates: list[Candidate],
        scales: Collection[str] = ON_CLUSTERS,
        folds: list[list[Fold]] | None = None,
        risks: ArrayLike = 0.0,
    ) -> Candidate:
        """Each in turn takes the lead if its gain beyond chance pays for its time and its risk.

        Each may have `folds` of its own, which hold out the same rows.
        """
        if len(candidates) == 1:
            return candidates[0]
        results, leader = self.results(candidates, scales, folds), 0
        prices = np.add([_price_of_time(candidate) for candidate in candidates], risks)
        tried = {f.scale: f for f in (folds[0] if folds else self.folds) if f.scale in scales}
        for k in range(1, len(candidates)):
            if self._gain(results[k], results[leader], tried.values()) > prices[k] - prices[leader]:
                leader = k
        return candidates[leader]

    def _gain(self, ours: Results, theirs: Results, folds: Iterable[Fold]) -> float:
        """In log error. Gaps are few, so their doubt must not hide what the clusters show."""
        on_clusters = in_gaps = Gain()
        for fold in folds:
            pair = ours[fold.scale], theirs[fold.scale]
            if fold.is_gap:
                in_gaps += Gain.of(*map(_errors_by_gap, pair)) * fold.weight
            else:
                on_clusters += Gain.of(*map(self._squares, pair)) * (fold.weight / 2)
        return on_clusters.beyond_chance() + in_gaps.beyond_chance()

    def best_companion(self, winner: Candidate, others: list[Candidate]) -> Candidate | None:
        """Of those that held out the same rows, the one with which its mean errs least, if that
        gains enough to pay for a second fit."""
        if not (others := [other for other in others if other is not winner]):
            return None
        pairs = [by_scale["rows"] for by_scale in self.results([winner, *others], ["rows"])]
        errors, (first, counts) = [self._by_row(each)[0] for each in pairs], self._by_row(pairs[0])
        loss = HeldOutLoss(0 * first, counts, np.ones(first.shape[1]))
        if not np.isfinite(errors).all():
            return None
        mixed = [loss.mixed(np.array([first, other])) for other in errors[1:]]
        best = int(np.argmin(np.dot(mixed, counts)))
        return (
            others[best]
            if gains(mixed[best], loss.of_rows(first), counts, COMPANION_PRICE, 0)
            else None
        )

    def errors(self, candidate: Candidate, scales: list[str]) -> np.ndarray:
        """The root mean square at each scale, in the targets' deviations."""
        (results,) = self.results([candidate], scales)
        return np.sqrt([self._squares(results[scale]).sum() for scale in scales])

    def gain_in_density(self, candidate: Candidate, baseline: Candidate) -> float:
        """In the held-out rows' log density, which also rewards knowing which rows are sure."""
        surprises = []
        for results in self.results([candidate, baseline], ["rows"]):
            outcomes = [outcome for _, outcome in results["rows"]]
            variances = np.concatenate([outcome.variances for outcome in outcomes])
            squares = np.concatenate([squared_norms(outcome.errors) for outcome in outcomes])
            surprises.append(
                np.log(variances).mean() + np.log(np.mean(squares / variances) + 1e-300)
            )
        return float(np.nan_to_num(surprises[1] - surprises[0])) / 2

    def leverage(self, candidate: Candidate) -> float:
        """A row's mean share in its own fitted value. The noise that a cluster takes for signal
        adds at most as much to its squared error."""
        (results,), counts = self.results([candidate], ["rows"]), self.trials.sample.counts
        each = [
            candidate.alpha / counts[h.held] / outcome.variances for h, outcome in results["rows"]
        ]
        return 1 - float(np.concatenate(each).mean())

    def errors_by_target(self, candidate: Candidate, folds: list[Fold]) -> np.ndarray:
        """The root mean square of each, for new groups if there are any and else for rows."""
        (results,) = self.results([candidate], ON_CLUSTERS, [folds])
        errors, weights = self._by_row(results.get("groups") or results["rows"])
        return np.sqrt(np.nan_to_num(np.average(errors**2, 0, weights), nan=np.inf) + 1e-24)

    @property
    def gap_scales(self) -> list[str]:
        return list(dict.fromkeys(f.scale for f in self.folds if f.is_gap and f.weight))

    @property
    def has_groups(self) -> bool:
        return any(fold.scale == "groups" for fold in self.folds)

    def results(
        self,
        candidates: list[Candidate],
        scales: Collection[str],
        folds: list[list[Fold]] | None = None,
    ) -> list[Results]:
        """Each candidate is tried once at each scale."""
        self._known += [(c, {}) for c in candidates if not any(c is k for k, _ in self._known)]
        results = [
            next(by_scale for known, by_scale in self._known if known is c) for c in candidates
        ]
        missing = [
            (candidate, by_scale, wanted)
            for candidate, by_scale, each in zip(candidates, results, folds or repeat(self.folds))
            if (
                wanted := [
                    fold for fold in each if fold.scale in scales and fold.scale not in by_scale
                ]
            )
        ]
        entries = [(c, [fold.removed for fold in wanted]) for c, _, wanted in missing]
        tasks, owners = [], []
        for fold_models, (_, by_scale, wanted) in zip(
            self.mapped(Trials.fold_models, entries), missing
        ):
            for model, fold in zip(fold_models, wanted):
                # A cluster is worth a call of its own.
                for holdouts in [fold.holdouts] if fold.is_gap else [[h] for h in fold.holdouts]:
                    tasks.append((model, holdouts))
                    owners.append(by_scale.setdefault(fold.scale, []))
        for owner, task, outcomes in zip(owners, tasks, self.mapped(Trials.outcomes, tasks)):
            owner += zip(task[1], outcomes)
        return results

    def _by_row(self, results: list[tuple[Holdout, Outcome]]) -> tuple[np.ndarray, np.ndarray]:
        """The errors (n, t) and their weights, in an order that does not depend on the clusters."""
        order = np.argsort(np.concatenate([holdout.held for holdout, _ in results]), kind="stable")
        weights = np.concatenate([h.weight * self.trials.sample.counts[h.held] for h, _ in results])
        return np.concatenate([outcome.errors for _, outcome in results])[order], weights[order]

    def _squares(self, results: list[tuple[Holdout, Outcome]]) -> np.ndarray:
        """Each row's term of the mean squared error."""
        errors, weights = self._by_row(results)
        squares = squared_norms(errors)
        squares = np.minimum(squares, np.sort(squares)[-1 - int(CAPPED * len(squares))])
        return weights * squares / weights.sum()


@contextmanager
def open_comparison(
    trials: Trials, pool: Pool | None, folds: Iterable[Fold] = ()
) -> Iterator[Comparison]:
    with sharing(pool, trials, "Tuning") as mapped:
        if pool is not None and pool.is_remote and pool.device == "cpu":
            mapped = in_runs(mapped, len(pool))
        yield Comparison(trials, list(folds), mapped)


def _errors_by_gap(results: list[tuple[Holdout, Outcome]]) -> np.ndarray:
    """A gap's errors are much alike, so it counts once, by their root mean square."""
    return np.array([np.sqrt(np.mean(outcome.errors**2)) for _, outcome in results])


def _price_of_time(candidate: Candidate) -> float:
    terms = candidate.kernel.terms()
    is_slow = len(terms) > 1 or getattr(terms[0], "is_manhattan", False)
    return is_slow * SLOW_KERNEL + np.log2(len(candidate.scaling.length)) * TWICE_AS_WIDE
