"""Finalists compete on the same held-out rows, at every scale."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike

from raykern.kernels.compiled import squared_norms
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import Mapper, sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.folds import Fold, Holdout
from raykern.tuning.trials import Outcome, Trials
from raykern.tuning.weights import HeldOutLoss, gains

ON_CLUSTERS = ("rows", "groups")
ROWS_BESIDE_GROUPS = 0.25  # the weight of single rows, whose group is known, beside new groups
DOUBT, CLEARLY = 1.0, 2.5  # standard errors, by which a lead in gaps is cut, since they are few
NEEDED = 0.05  # a gain on the clusters, in log error, which pays for a risk at the edges
MOST_TO_MAKE_UP = 0.3  # a greater loss on the clusters is too dear for any gain in gaps
# What a slower kernel or a wider point must gain, as a share of the error.
SLOW_KERNEL, TWICE_AS_WIDE = 0.003, 0.005
MOST_FOR_PARAMETERS = 0.015  # about as much as the regions of one comparison can mislead
# Of the largest errors. A trial's coarse level sees few rows, and may miss a column's rare value.
CAPPED = 1e-3
COMPANION_PRICE = 0.005  # as a share of the squared error
TIE = 1e-3  # goes to the earlier candidate
Results = dict[str, list[tuple[Holdout, Outcome]]]  # by scale


@dataclass
class Comparison:
    trials: Trials
    folds: list[Fold]
    mapped: Mapper
    _known: list[tuple[Candidate, Results]] = field(default_factory=list)

    def best_at_rows(
        self,
        candidates: list[Candidate],
        folds: list[list[Fold]] | None = None,
        penalties: ArrayLike = 0.0,
    ) -> Candidate:
        """By the error on real clusters, of single rows and of any groups. Each candidate may have
        `folds` of its own, which hold out the same rows."""
        if len(candidates) == 1:
            return candidates[0]
        return _first_best(candidates, self._scores(candidates, folds) + np.asarray(penalties))

    def best_alternative(self, baseline: Candidate, alternatives: list[Candidate]) -> Candidate:
        """As `best_at_rows`, but an alternative must gain more than chance may give it. Where a few
        rows hold most of the error, those few would otherwise decide."""
        if not alternatives:
            return baseline
        candidates = [baseline, *alternatives]
        squares = [self._squares(each["rows"]) for each in self.results(candidates, ON_CLUSTERS)]
        shares = np.array([each / (each.sum() or 1) for each in squares])
        chance = np.nan_to_num(np.linalg.norm(shares - shares[0], axis=1) / 2)
        return self.best_at_rows(candidates, penalties=DOUBT * chance)

    def best_companion(self, winner: Candidate, others: list[Candidate]) -> Candidate | None:
        """Of those that held out the same rows, the one with which its mean errs least, if that
        gains enough to pay for a second fit."""
        if not (others := [other for other in others if other is not winner]):
            return None
        errors = []
        for by_scale in self.results([winner, *others], ["rows"]):
            held = np.concatenate([holdout.held for holdout, _ in by_scale["rows"]])
            errors.append(np.concatenate([o.errors for _, o in by_scale["rows"]])[np.argsort(held)])
        counts, first = self.trials.sample.counts[np.sort(held)], errors[0]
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
        return np.exp([self._log_error(results[scale]) for scale in scales])

    def errors_by_target(self, candidate: Candidate, folds: list[Fold]) -> np.ndarray:
        """The root mean square of each, for new groups if there are any and else for rows."""
        (results,) = self.results([candidate], ON_CLUSTERS, [folds])
        pairs, counts = results.get("groups") or results["rows"], self.trials.sample.counts
        weights = np.concatenate([holdout.weight * counts[holdout.held] for holdout, _ in pairs])
        errors = np.concatenate([outcome.errors for _, outcome in pairs])
        return np.sqrt(np.nan_to_num(np.average(errors**2, 0, weights), nan=np.inf) + 1e-24)

    def best_at_all_scales(self, candidates: list[Candidate], gap_weight: float) -> Candidate:
        """By the log error on clusters, plus the mean of those in gaps.

        A trend or a coarse kernel can swing wildly beyond the data, which few holdouts show. So
        unless the clusters need it, it must win clearly at the edges.
        """
        scores, gaps = self._scores(candidates), self.gap_scales
        if not gaps:
            return _first_best(candidates, scores)
        hopeful = scores <= scores.min() + MOST_TO_MAKE_UP
        candidates, scores = [c for c, kept in zip(candidates, hopeful) if kept], scores[hopeful]
        results = self.results(candidates, gaps)
        totals = scores + gap_weight * _leads(results, gaps, int(scores.argmin()), DOUBT)
        bold = np.array([c.trend or (c.centers and self.trials.n_centers > 0) for c in candidates])
        if "edges" in gaps and not bold.all():
            plain = int(np.argmin(np.where(bold, np.inf, totals)))
            needed = scores < scores[~bold].min() - NEEDED
            totals[bold & ~needed & (_leads(results, ["edges"], plain, CLEARLY) >= 0)] = np.inf
        return _first_best(candidates, totals)

    @property
    def gap_scales(self) -> list[str]:
        return list(dict.fromkeys(f.scale for f in self.folds if f.scale not in ON_CLUSTERS))

    @property
    def has_groups(self) -> bool:
        return any(fold.scale == "groups" for fold in self.folds)

    def results(
        self,
        candidates: list[Candidate],
        scales: Iterable[str],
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
                apart = fold.scale in ON_CLUSTERS  # a cluster is worth a task of its own
                for holdouts in [[h] for h in fold.holdouts] if apart else [fold.holdouts]:
                    tasks.append((model, holdouts))
                    owners.append(by_scale.setdefault(fold.scale, []))
        for owner, task, outcomes in zip(owners, tasks, self.mapped(Trials.outcomes, tasks)):
            owner += zip(task[1], outcomes)
        return results

    def _scores(
        self, candidates: list[Candidate], folds: list[list[Fold]] | None = None
    ) -> np.ndarray:
        results = self.results(candidates, ON_CLUSTERS, folds)
        weights = (
            {"rows": ROWS_BESIDE_GROUPS, "groups": 1.0} if "groups" in results[0] else {"rows": 1.0}
        )
        n_held = sum(len(holdout.held) for holdout, _ in results[0]["rows"])
        return np.array(
            [
                sum(w * self._log_error(by_scale[scale]) for scale, w in weights.items())
                + _penalty(candidate, n_held, len(self.trials.sample))
                for candidate, by_scale in zip(candidates, results)
            ]
        )

    def _log_error(self, results: list[tuple[Holdout, Outcome]]) -> float:
        return float(np.log(np.nan_to_num(self._squares(results).sum(), nan=np.inf) + 1e-24) / 2)

    def _squares(self, results: list[tuple[Holdout, Outcome]]) -> np.ndarray:
        """Each row's term of the mean squared error."""
        weights = np.concatenate([h.weight * self.trials.sample.counts[h.held] for h, _ in results])
        squares = np.concatenate([squared_norms(outcome.errors) for _, outcome in results])
        squares = np.minimum(squares, np.sort(squares)[-1 - int(CAPPED * len(squares))])
        return weights * squares / weights.sum()


@contextmanager
def open_comparison(
    trials: Trials, pool: Pool | None, folds: Iterable[Fold] = ()
) -> Iterator[Comparison]:
    with sharing(pool, trials, "Tuning") as mapped:
        yield Comparison(trials, list(folds), mapped)


def _first_best(candidates: list[Candidate], scores: np.ndarray) -> Candidate:
    return candidates[int(np.argmax(scores <= scores.min() + TIE))]


def _penalty(candidate: Candidate, n_held: int, n_rows: int) -> float:
    """A learnt metric must win by more than chance, the more so the more it learnt, and whatever
    is slower by enough to pay."""
    terms = candidate.kernel.terms()
    is_slow = len(terms) > 1 or getattr(terms[0], "is_manhattan", False)
    width = np.log2(len(candidate.scaling.length))
    return (
        bool(candidate.n_learnt) * 0.25 / n_held**0.5
        + min(candidate.n_learnt / (2 * n_rows), MOST_FOR_PARAMETERS)
        + is_slow * SLOW_KERNEL
        + width * TWICE_AS_WIDE
    )


def _leads(results: list[Results], scales: list[str], leader: int, doubt: float) -> np.ndarray:
    """Each one's log error against the leader's, over the scales, less what chance may give."""
    logs, variances = np.zeros(len(results)), np.zeros(len(results))
    for scale in scales:
        errors = np.array([[np.sqrt(np.mean(o.errors**2)) for _, o in r[scale]] for r in results])
        means = errors.mean(axis=1) + 1e-12
        shares = errors / means[:, None]
        logs += np.log(means / means[leader])
        variances += (shares - shares[leader]).var(axis=1) / errors.shape[1]
    return np.sign(logs) * np.maximum(np.abs(logs) - doubt * np.sqrt(variances), 0) / len(scales)
