"""Fit further members beside a kernel, and keep those that earn their time on its held-out rows."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module

import numpy as np
from scipy.special import log_softmax, softmax

from raykern.calibration.classification import scores_of_classes
from raykern.calibration.distribution import including
from raykern.calibration.power_transform import OFFSET, PowerTransform
from raykern.calibration.regression import Calibration, calibrate
from raykern.calibration.report import FitReport, Validation
from raykern.calibration.support import Support
from raykern.calibration.temperature import log_probabilities
from raykern.columns.moments import root_mean_square
from raykern.data.dataset import Dataset
from raykern.data.rows import Rows
from raykern.data.training import TrainingData
from raykern.models.average import Average, Member, row_loss, with_scores
from raykern.models.kernel import KernelModel
from raykern.models.model import KernelFit, Model
from raykern.models.recipe import Recipe
from raykern.models.transformed import Transformed
from raykern.models.tree_members import PILOT, RANDOM_TREES, TREES, FoldForests, TreeFitter
from raykern.multiscale.plan import planning_sample
from raykern.parallel.pool import Pool
from raykern.tuning.options import Options
from raykern.tuning.paired import gains
from raykern.tuning.sample import SAME_PRIORITIES
from raykern.tuning.weights import HeldOutLoss

PRICE = 0.005  # the share of the loss that the further members must gain together
MEMBER_PRICE = 0.001  # and that each must add to the others
# Standard errors of a gain. That of a fitted weight is half as many as the weight's own, so noise
# alone passes this about once in a hundred times.
BEYOND_CHANCE = 1.25


@dataclass(frozen=True)
class _Tried:
    member: Member
    scores: np.ndarray  # at the first kernel's probes, with NaN at any that it did not hold out


def with_members(
    lead: KernelModel, validation: Validation, recipe: Recipe, data: TrainingData
) -> tuple[Model, Validation]:
    """The kernel alone, or an `Average` and its own held-out errors."""
    options, hosted = recipe.options, lead.fit.hosted
    # Clumps of near-duplicates are known to tuning alone, and the trees' folds would part them.
    has_clumps = validation.held_out == "groups" and data.dataset.resident.groups is None
    is_constant = (
        not np.ptp(validation.probes.targets, axis=0).any() if len(validation.probes.ids) else True
    )
    if options.tree_obstacle or has_clumps or is_constant or hosted is None:
        return lead, validation
    members = _Members(lead, validation, recipe, data, hosted.ensemble.placement.pool)
    return members.average() or (lead, validation)


def _tree_fitter(data: TrainingData, options: Options) -> TreeFitter | None:
    if options.trees is False or (fitter := TreeFitter.of(data, options)) is None:
        return None
    try:
        import_module("lightgbm")
    except (ImportError, OSError) as error:  # its wheels leave OpenMP to the system
        warnings.warn(
            f"Boosted trees were not tried, since LightGBM cannot be loaded: {error}. It needs "
            "OpenMP, which is libgomp1 on Debian and libomp in Homebrew. Or give trees=False.",
            stacklevel=8,
        )
        return None
    return fitter


class _Members:
    def __init__(
        self,
        lead: KernelModel,
        validation: Validation,
        recipe: Recipe,
        data: TrainingData,
        pool: Pool,
    ):
        self.lead, self.recipe, self.data, self.pool = lead, recipe, data, pool
        self.options, self.probes = (
            recipe.options,
            validation.probes.at(np.argsort(validation.probes.ids)),
        )
        self.validation = validation
        self.first = _Tried(Member("kernel", lead), _held_out_scores(lead, self.probes))

    @cached_property
    def held(self) -> Rows:
        """The probes' rows, which are dear to fetch if they are wide and no member needs them."""
        if self.validation.in_sample:
            return planning_sample(self.data.dataset, self.options)[self.probes.ids]
        return self.data.dataset.take(self.probes.ids, self.pool)

    @cached_property
    def loss(self) -> HeldOutLoss:
        return row_loss(self.lead, self.held)

    def average(self) -> tuple[Average, Validation] | None:
        alone, fitter = [self.first], _tree_fitter(self.data, self.options)
        tried = self._beside_trees(fitter) if fitter else alone
        if (transformed := self._transformed()) is not None:
            # A row counts as the inverse of its mean, as in Poisson's loss, or the few largest
            # targets would choose the weights.
            plain, means = self.loss, transformed.scores[:, 0]
            evened = plain.row_weights / np.nan_to_num(means / np.nanmean(means) + OFFSET, nan=1)
            self.loss = replace(plain, row_weights=evened)
            if self._gains([*tried, transformed], tried, PRICE, BEYOND_CHANCE):
                tried = [*tried, transformed]
            else:
                self.loss = plain
        return self._weighed(self._needed(tried))

    def _beside_trees(self, fitter: TreeFitter) -> list[_Tried]:
        """Each kind of trees has a quick pilot first, so that a target which has no use for them
        pays little for the question."""
        alone, forests = [self.first], fitter.fit(PILOT, [TREES], self.pool)
        tried = self._with_trees(forests)
        if schedule := fitter.schedule:
            is_hopeful = self._gains(tried, alone, PRICE / 2, BEYOND_CHANCE / 2)
            if not (is_hopeful or self.options.trees is True):
                return alone
            both = tried + self._with_trees(fitter.fit(PILOT, [RANDOM_TREES], self.pool))[1:]
            names = [TREES] + [RANDOM_TREES] * self._gains(both, tried, MEMBER_PRICE, 0.0)
            tried = self._with_trees(forests := fitter.fit(schedule, names, self.pool))
        if not self._gains(tried, alone, PRICE, BEYOND_CHANCE):
            return alone
        if schedule and not self.validation.in_sample:  # or other kernels hold out other rows
            tried += self._kernels(fitter.boosting.rows, forests[TREES])
        return tried

    def _transformed(self) -> _Tried | None:
        """A kernel on the scale where the errors are even, if they are not on the target's own."""
        dataset, options, rows = self.data.dataset, self.options, self.data.dataset.resident
        is_open = options.likelihood.is_gaussian and options.budget.is_thorough
        is_open = is_open and dataset.is_resident and len(rows) <= options.budget.tree_rows
        if not is_open or self.validation.in_sample or options.one_hot or self.lead.n_targets > 1:
            return None
        transform = PowerTransform.of(self.held.targets[:, 0], self.first.scores[:, 0])
        if transform is None or rows.targets.min() < 0:
            return None
        recipe = Recipe(replace(options, is_member=True), self.recipe.backend)
        dataset = Dataset.of(replace(rows, targets=transform(rows.targets)))
        for tried in self._kernel("transformed kernel", recipe.fit(dataset, None, self.pool)):
            known, scores = self.held[shared := _shared_rows([tried])], tried.scores.copy()
            transform = transform.calibrated(
                scores[shared, 0], known.targets[:, 0], known.every_weight
            )
            scores[shared] = transform.mean(scores[shared])
            return _Tried(
                replace(tried.member, model=Transformed(tried.member.model, transform)), scores
            )
        return None

    def _with_trees(self, forests: dict[str, FoldForests]) -> list[_Tried]:
        each = (
            _Tried(Member(name, f.model), f.out_of_fold(self.held)) for name, f in forests.items()
        )
        return [self.first, *each]

    def _kernels(self, sample: Rows, trees: FoldForests) -> Iterator[_Tried]:
        """They are tried only beside trees, so that a smooth target keeps one kernel."""
        options, dataset, checkpoint = self.options, self.data.dataset, self.recipe.checkpoint
        if dataset.shape[0] > options.budget.member_rows:
            return
        if len(sample) == dataset.shape[0]:
            wider = replace(sample, X=with_scores(sample.X, trees.out_of_fold(sample), self.lead))
            recipe = Recipe(replace(options, is_member=True), self.recipe.backend)
            yield from self._kernel(
                "kernel on trees", recipe.fit(Dataset.of(wider), None, self.pool), 1
            )
        if (companion := self.validation.companion) and options.budget.is_thorough:
            recipe = replace(self.recipe, checkpoint=checkpoint and checkpoint.within("second"))
            yield from self._kernel("second kernel", recipe.fit(dataset, companion, self.pool))
        if options.budget.tunes_again:
            again = replace(options, seed=options.seed + SAME_PRIORITIES, effort="default")
            recipe = replace(
                self.recipe, options=again, checkpoint=checkpoint and checkpoint.within("third")
            )
            yield from self._kernel("third kernel", recipe.fit(dataset, None, self.pool))

    def _kernel(
        self, name: str, fitted: tuple[KernelFit, Validation], source: int | None = None
    ) -> Iterator[_Tried]:
        fit, validation = fitted
        if not validation.in_sample:
            model, probes = (
                KernelModel.calibrated(fit, validation, self.data.target),
                validation.probes,
            )
            _, ours, theirs = np.intersect1d(self.probes.ids, probes.ids, return_indices=True)
            scores = np.full(self.held.targets.shape, np.nan)
            scores[ours] = _held_out_scores(model, probes)[theirs]
            yield _Tried(Member(name, replace(model, distributions=()), source=source), scores)

    def _gains(
        self, tried: list[_Tried], baseline: list[_Tried], price: float, doubt: float
    ) -> bool:
        loss = self.loss[shared := _shared_rows(tried)]
        ours, theirs = (loss.mixed(_scores(some, shared)) for some in (tried, baseline))
        return gains(ours, theirs, loss.row_weights, price, doubt)

    def _needed(self, tried: list[_Tried]) -> list[_Tried]:
        """Without those that add too little to the rest, the last first. A source stays."""
        for k in reversed(range(1, len(tried))):
            is_source, rest = any(t.member.source == k for t in tried), tried[:k] + tried[k + 1 :]
            if not (is_source or self._gains(tried, rest, MEMBER_PRICE, 0.0)):
                tried = rest
        return tried

    def _weighed(self, kept: list[_Tried]) -> tuple[Average, Validation] | None:
        if len(kept) == 1:
            return None
        shared, is_classifier = _shared_rows(kept), self.options.one_hot
        loss, each, probes = self.loss[shared], _scores(kept, shared), self.probes.at(shared)
        weights, mixed = loss.best_weights(each).tolist(), loss.cross_fitted(each)
        errors = probes.targets - (softmax(mixed, axis=1) if is_classifier else mixed)
        errors *= 1 if is_classifier else self.lead.fit.plan.local.caution ** weights[0]
        validation = replace(self.validation, probes=replace(probes, errors=errors))
        known = Support(self.lead.likelihood.least)
        if is_classifier:
            calibration = Calibration((), (), scores_of_classes(validation, log_softmax(mixed, 1)))
        else:
            calibration = calibrate(validation, self.lead.fit.plan.scaling, known)
        factors, distributions, scores = calibration
        distributions = including(distributions, self.data.dataset.resident.targets)
        plain = row_loss(self.lead, self.held)[shared]
        mean = float(np.average(losses := plain.of_rows(mixed), 0, plain.row_weights))
        deviation = float(root_mean_square((losses - mean)[:, None], plain.row_weights)[0])
        members = tuple(replace(t.member, weight=weight) for t, weight in zip(kept, weights))
        return Average(members, scores, factors, (mean, deviation), distributions), validation


def _held_out_scores(model: KernelModel, probes: FitReport) -> np.ndarray:
    """Without the caution on its errors. That is a steady handicap, which a paired comparison would
    take for another member's sure gain."""
    predictions = probes.targets - probes.errors / model.fit.plan.local.caution
    return log_probabilities(predictions, *model.softmax) if model.softmax else predictions


def _shared_rows(tried: list[_Tried]) -> np.ndarray:
    return ~np.isnan(sum(each.scores[:, 0] for each in tried))


def _scores(tried: list[_Tried], rows: np.ndarray) -> np.ndarray:
    return np.array([each.scores[rows] for each in tried])
