"""Fit further members beside a kernel, and keep those that earn their time on its held-out rows."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import log_softmax, softmax

from raykern.calibration.classification import scores_of_classes
from raykern.calibration.regression import calibrated_stds
from raykern.calibration.report import FitReport, Validation
from raykern.calibration.std_factors import StdFactors
from raykern.calibration.temperature import log_probabilities
from raykern.columns.categories import Category
from raykern.columns.moments import root_mean_square
from raykern.data.dataset import Dataset
from raykern.data.repeats import distinct_rows, row_hashes, splitmix
from raykern.data.rows import Rows
from raykern.data.training import TrainingData
from raykern.models.average import Average, Member, row_loss, with_scores
from raykern.models.boosting import FOLDS, Boosting, Schedule, output_count
from raykern.models.forest import Forest
from raykern.models.kernel import KernelModel
from raykern.models.model import Model
from raykern.models.recipe import Recipe
from raykern.models.trees import TreeModel, tree_scores
from raykern.multiscale.plan import planning_sample
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import Mapper, sharing
from raykern.tuning.options import Options
from raykern.tuning.weights import BEYOND_CHANCE, gains

PILOT = 0.3, 25  # its rate and its rounds
LEAST_ROWS = 200  # distinct ones; with fewer, the held-out rows cannot tell a gain from chance
# Boosting takes time in proportion to (rows + TREE_ROWS) × coordinates × outputs. Unless trees are
# asked for, they are tried only if the effort's budget for that allows them ENOUGH_ROWS, or all.
TREE_ROWS, ENOUGH_ROWS = 3000, 5000
MOST_TREES = 3000  # of one fold, for all its outputs
PRICE = 0.005  # the share of the loss that the further members must gain together
MEMBER_PRICE = 0.001  # and that each must add to the others


@dataclass(frozen=True)
class _Tried:
    member: Member
    scores: np.ndarray  # at the lead's probes, with NaN at any that it did not hold out
    of_sample: np.ndarray | None = None  # of trees: each row's, by the fold that left it out


def with_members(
    lead: KernelModel, validation: Validation, recipe: Recipe, data: TrainingData
) -> tuple[Model, Validation]:
    """The kernel alone, or an `Average` and its own held-out errors."""
    size = _sample_size(data.dataset, validation, recipe.options)
    if not size or lead.fit.hosted is None:
        return lead, validation
    members = _Members(
        lead, validation, recipe, data, size, lead.fit.hosted.ensemble.placement.pool
    )
    return members.average() or (lead, validation)


def _sample_size(dataset: Dataset, validation: Validation, options: Options) -> int:
    """Of the rows that trees are fitted to, or zero if there are to be none."""
    rows, budget = dataset.resident, options.budget
    if options.trees is False or options.tree_obstacle:
        return 0
    # Clumps of near-duplicates are known to tuning alone, and other folds would part them.
    if len(rows) < LEAST_ROWS or (validation.held_out == "groups" and rows.groups is None):
        return 0
    if not np.ptp(validation.probes.targets, axis=0).any():
        return 0
    cells = rows.X.shape[1] * output_count(rows.targets.shape[1], options.one_hot)
    size, enough = (
        min(budget.tree_cells // cells - TREE_ROWS, budget.tree_rows),
        min(ENOUGH_ROWS, len(rows)),
    )
    return min(max(size, enough), len(rows)) if size >= enough or options.trees is True else 0


class _Members:
    def __init__(
        self,
        lead: KernelModel,
        validation: Validation,
        recipe: Recipe,
        data: TrainingData,
        size: int,
        pool: Pool,
    ):
        self.lead, self.recipe, self.data, self.pool = lead, recipe, data, pool
        self.options, dataset = recipe.options, data.dataset
        probes = validation.probes.at(np.argsort(validation.probes.ids))
        self.validation = replace(validation, probes=probes)
        if validation.in_sample:
            self.held = planning_sample(dataset, self.options)[probes.ids]
        else:
            self.held = dataset.take(probes.ids, pool)
        self.sample = dataset.resident
        if size < len(self.sample):
            rng = np.random.default_rng([self.options.seed, 7])
            self.sample = self.sample[np.sort(rng.choice(len(self.sample), size, replace=False))]
        self.loss = row_loss(lead, self.held)
        self.tried = [_Tried(Member("kernel", lead), self._held_out_scores(lead, probes))]

    def average(self) -> tuple[Average, Validation] | None:
        self._add_trees()
        if len(self.tried) > 1 and self._is_worth(self.tried, PRICE, BEYOND_CHANCE):
            self._add_kernels()
            return self._weighed(self._needed())
        return None

    def _add_trees(self) -> None:
        """A quick pilot first, so that a smooth target pays little for the question."""
        options, budget, folds = self.options, self.options.budget, self._folds(self.sample)
        if len(distinct_rows(self.sample.X)[0]) < LEAST_ROWS or len(set(folds.tolist())) < FOLDS:
            return
        schema, inputs = self.data.inputs.schema, self.data.inputs
        indicators = [
            inputs.coordinates_of([j])
            for j, column in enumerate(schema.columns if schema else ())
            if isinstance(column, Category) and column.unseen is not None and column.width > 3
        ]
        boosting = Boosting(self.sample, folds, indicators, options.one_hot, options.seed)
        with sharing(self.pool, boosting, "Boosting") as mapped:
            pilot = self._trees(mapped, {"trees": Schedule(*PILOT)})
            if budget.tree_rate is None:
                self.tried += pilot
            elif options.trees is True or self._is_worth(
                self.tried + pilot, PRICE / 2, BEYOND_CHANCE / 2
            ):
                rounds = min(round(50 / budget.tree_rate), MOST_TREES // boosting.n_outputs + 10)
                kinds = {"trees": False, "random trees": True}
                self.tried += self._trees(
                    mapped,
                    {
                        name: Schedule(budget.tree_rate, rounds, is_random)
                        for name, is_random in kinds.items()
                    },
                )

    def _trees(self, mapped: Mapper, schedules: dict[str, Schedule]) -> list[_Tried]:
        every = mapped(Boosting.without_fold, product(schedules.values(), range(FOLDS)))
        tried = []
        for k, name in enumerate(schedules):
            forests = every[k * FOLDS : (k + 1) * FOLDS]
            member = Member(name, TreeModel(Forest.mean(forests), self.options.one_hot))
            tried.append(
                _Tried(
                    member,
                    self._out_of_fold(forests, self.held),
                    self._out_of_fold(forests, self.sample),
                )
            )
        return tried

    def _folds(self, rows: Rows) -> np.ndarray:
        """By a row's group or its coordinates, so that copies share one, in the sample or not."""
        seed = self.options.seed % 2**32
        if (groups := self.data.dataset.resident.groups) is not None:
            return (
                np.random.default_rng([seed, 8]).permutation(groups.max() + 1)[rows.groups] % FOLDS
            )
        return (splitmix(row_hashes(rows.X) + np.uint64(seed)) % np.uint64(FOLDS)).astype(int)

    def _out_of_fold(self, forests: list[Forest], rows: Rows) -> np.ndarray:
        outputs, folds = np.empty((len(rows), len(forests[0].offset))), self._folds(rows)
        for fold, forest in enumerate(forests):
            outputs[folds == fold] = forest(rows.X[folds == fold])
        return tree_scores(outputs, self.options.one_hot)

    def _add_kernels(self) -> None:
        """One that takes the trees' scores as further columns, where those are of all the rows."""
        sample, trees = self.sample, self.tried[1].of_sample
        if len(sample) < self.data.dataset.shape[0] or self.validation.in_sample or trees is None:
            return
        if self.options.budget.tree_rate is None:
            return
        wider = replace(sample, X=with_scores(sample.X, trees, self.options.one_hot))
        options = replace(self.options, is_member=True)
        fit, validation = Recipe(options, self.recipe.backend).fit(
            Dataset.of(wider), None, self.pool
        )
        if validation.held_out == "rows":
            model = KernelModel.calibrated(fit, validation, self.data.target)
            scores = np.full(self.held.targets.shape, np.nan)
            _, ours, theirs = np.intersect1d(
                self.validation.probes.ids, validation.probes.ids, return_indices=True
            )
            scores[ours] = self._held_out_scores(model, validation.probes)[theirs]
            self.tried.append(_Tried(Member("kernel on trees", model, source=1), scores))

    @staticmethod
    def _held_out_scores(model: KernelModel, probes: FitReport) -> np.ndarray:
        predictions = probes.targets - probes.errors
        return log_probabilities(predictions, *model.softmax) if model.softmax else predictions

    def _is_worth(
        self, tried: list[_Tried], price: float, doubt: float, baseline: list[_Tried] | None = None
    ) -> bool:
        """Whether they do better than the baseline, which by default is the first alone."""
        shared = _shared_rows(tried)
        loss = self.loss[shared]
        ours, theirs = (
            loss.mixed(_scores(some, shared)) for some in (tried, baseline or tried[:1])
        )
        return gains(ours, theirs, loss.row_weights, price, doubt)

    def _needed(self) -> list[_Tried]:
        """Without those that add too little to the rest, the last first. A source stays."""
        kept = list(self.tried)
        for k in reversed(range(1, len(kept))):
            is_source, rest = any(t.member.source == k for t in kept), kept[:k] + kept[k + 1 :]
            if not (is_source or self._is_worth(kept, MEMBER_PRICE, 0.0, rest)):
                kept = rest
        return kept

    def _weighed(self, kept: list[_Tried]) -> tuple[Average, Validation] | None:
        if len(kept) == 1:
            return None
        shared = _shared_rows(kept)
        loss, each, probes = (
            self.loss[shared],
            _scores(kept, shared),
            self.validation.probes.at(shared),
        )
        weights, mixed = loss.best_weights(each).tolist(), loss.cross_fitted(each)
        predictions = softmax(mixed, axis=1) if self.options.one_hot else mixed
        validation = replace(
            self.validation, probes=replace(probes, errors=probes.targets - predictions)
        )
        factors: tuple[StdFactors, ...] = ()
        if self.options.one_hot:
            scores = scores_of_classes(validation, log_softmax(mixed, axis=1))
        else:
            factors, scores = calibrated_stds(validation, self.lead.fit.plan.scaling)
        mean = float(np.average(losses := loss.of_rows(mixed), 0, loss.row_weights))
        deviation = float(root_mean_square((losses - mean)[:, None], loss.row_weights)[0])
        members = tuple(replace(t.member, weight=weight) for t, weight in zip(kept, weights))
        return Average(members, scores, factors, (mean, deviation)), validation


def _shared_rows(tried: list[_Tried]) -> np.ndarray:
    return ~np.isnan(sum(each.scores[:, 0] for each in tried))


def _scores(tried: list[_Tried], rows: np.ndarray) -> np.ndarray:
    return np.array([each.scores[rows] for each in tried])
