"""Boosted trees as members: which rows they are fitted to, and their out-of-fold scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product

import numpy as np

from raykern.columns.categories import Category
from raykern.data.inputs import Inputs
from raykern.data.repeats import distinct_rows, row_hashes, splitmix
from raykern.data.rows import Rows
from raykern.data.training import TrainingData
from raykern.models.boosting import FOLDS, Boosting, Schedule, output_count
from raykern.models.forest import Forest
from raykern.models.trees import TreeModel
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.options import Options

TREES, RANDOM_TREES = "trees", "random trees"
LEAST_ROWS = 200  # distinct ones; with fewer, the held-out rows cannot tell a gain from chance
# Boosting takes time in proportion to (rows + TREE_ROWS) × coordinates × outputs. Unless trees are
# asked for, they are tried only if the effort's budget for that allows them ENOUGH_ROWS, or all.
TREE_ROWS, ENOUGH_ROWS = 3000, 5000
PILOT = Schedule(rate=0.3, most_rounds=25)
# The rate times the rounds, at most. Targets that need more are those that suit a kernel.
REACH = 30


@dataclass(frozen=True)
class FoldForests:
    """A forest for each fold, which has not seen that fold's rows."""

    forests: list[Forest]
    folds_of: Callable[[Rows], np.ndarray]
    model: TreeModel  # of their mean

    def out_of_fold(self, rows: Rows) -> np.ndarray:
        """The scores (n, t) of any training rows, whether they were in the sample or not."""
        outputs, folds = np.empty((len(rows), len(self.forests[0].offset))), self.folds_of(rows)
        for fold, forest in enumerate(self.forests):
            outputs[folds == fold] = forest(rows.X[folds == fold])
        return self.model.scores_of(outputs)


@dataclass(frozen=True)
class TreeFitter:
    boosting: Boosting
    folds_of: Callable[[Rows], np.ndarray]
    rate: float | None

    @staticmethod
    def of(data: TrainingData, options: Options) -> "TreeFitter | None":
        """On a sample of the resident rows. None if they are too few, or trees too slow."""
        rows, budget, rng = (
            data.dataset.resident,
            options.budget,
            np.random.default_rng([options.seed, 7]),
        )
        cells = rows.X.shape[1] * output_count(rows.targets.shape[1], options.one_hot)
        size = min(budget.tree_cells // cells - TREE_ROWS, budget.tree_rows)
        if size < (enough := min(ENOUGH_ROWS, len(rows))) and options.trees is not True:
            return None
        by_group = None if rows.groups is None else rng.permutation(rows.groups.max() + 1) % FOLDS
        folds_of = partial(_folds, by_group, np.uint64(rng.integers(2**63)))
        if (size := max(size, enough)) < len(rows):
            rows = rows[np.sort(rng.choice(len(rows), size, replace=False))]
        if (
            len(distinct_rows(rows.X)[0]) < LEAST_ROWS
            or len(np.unique(folds := folds_of(rows))) < FOLDS
        ):
            return None
        boosting = Boosting(rows, folds, _indicators(data.inputs), options.one_hot, options.seed)
        boosting = replace(boosting, is_poisson=options.likelihood.objective == "poisson")
        return TreeFitter(boosting, folds_of, budget.tree_rate)

    @property
    def schedule(self) -> Schedule | None:
        """Beyond the pilot's. With many outputs, each has fewer rounds at a higher rate."""
        if self.rate is None:
            return None
        haste = max(self.boosting.n_outputs / 8, 1)
        rate = min(self.rate * haste, PILOT.rate)
        return Schedule(rate, round(REACH / rate / haste) + 1)

    def fit(self, schedule: Schedule, names: list[str], pool: Pool) -> dict[str, FoldForests]:
        """The members of these names."""
        schedules = [replace(schedule, is_random=name == RANDOM_TREES) for name in names]
        with sharing(pool, self.boosting, "Boosting") as mapped:
            forests = iter(mapped(Boosting.without_fold, product(schedules, range(FOLDS))))
        kind = self.boosting.is_classifier, self.boosting.is_poisson
        each = {name: list(islice(forests, FOLDS)) for name in names}
        return {
            name: FoldForests(folds, self.folds_of, TreeModel(Forest.mean(folds), *kind))
            for name, folds in each.items()
        }


def _folds(by_group: np.ndarray | None, salt: np.uint64, rows: Rows) -> np.ndarray:
    """By a row's group, or else by its coordinates, so that copies share one."""
    if by_group is not None:
        return by_group[rows.groups]
    return (splitmix(row_hashes(rows.X) + salt) % np.uint64(FOLDS)).astype(int)


def _indicators(inputs: Inputs) -> list[np.ndarray]:
    """Of each category whose levels one split on an indicator cannot part in every way."""
    return [
        inputs.coordinates_of([j])
        for j, column in enumerate(inputs.schema.columns if inputs.schema else ())
        if isinstance(column, Category) and column.unseen is not None and column.width > 3
    ]
