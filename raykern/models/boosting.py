"""Boost trees with LightGBM: a model for each fold, stopped on the rows that it leaves out."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from raykern.columns.moments import column_sizes, root_mean_square
from raykern.columns.weights import capped_weights
from raykern.data.rows import Rows
from raykern.files.json_value import Json
from raykern.models.forest import Forest, with_projection

FOLDS = 5
LEVEL_PRIOR = 10  # rows of the overall mean, towards which a level's mean target is shrunk
CHECK_ROUNDS, PATIENCE = 5, 2.0  # the loss is checked so often; and awaited for this / rate rounds
ALL_BINS = 4096  # shared by the features: a split searches them all, and a step lies within one
LEAST_COLUMNS = 4  # of a tree
# These did best for their time on forty public tables. Columns are drawn for each tree, and again
# for each split, since the first keeps effects apart and the second varies the trees.
_GREEDY = {"feature_fraction_bynode": 0.8, "lambda_l2": 3.0}
_RANDOM = {"extra_trees": True, "lambda_l2": 1.0}
_ALWAYS = {"num_leaves": 24, "min_data_in_leaf": 5, "num_threads": 1, "deterministic": True}
_ALWAYS |= {"force_row_wise": True, "boost_from_average": False, "feature_pre_filter": False}
_ALWAYS |= {"verbose": -1}


@dataclass(frozen=True)
class Schedule:
    rate: float
    most_rounds: int
    is_random: bool = False  # whether thresholds are drawn, which gives smoother steps


@dataclass(frozen=True)
class Boosting:
    """What the folds' tasks share."""

    rows: Rows
    folds: np.ndarray
    indicators: list[np.ndarray]  # the coordinates of each category that has several
    is_classifier: bool
    seed: int
    is_poisson: bool = False

    @property
    def n_outputs(self) -> int:
        return output_count(self.rows.targets.shape[1], self.is_classifier)

    def without_fold(self, task: tuple[Schedule, int]) -> Forest:
        (schedule, fold), targets = task, self.rows.targets
        held, weights = self.folds == fold, capped_weights(self.rows.every_weight)
        weights = weights / weights.mean()
        mean = np.average(targets[~held], 0, weights[~held])
        projection = self._level_means((targets - mean) * ~held[:, None], weights * ~held)
        features = with_projection(self.rows.X.astype(float), projection)
        boosted = partial(_boosted, features, weights, held, schedule, self.seed * FOLDS + fold)
        if self.is_poisson:
            mean = np.where(mean > 0, mean, targets.mean())  # every event may lie in the fold
            trees = boosted(np.maximum(targets[:, 0] / mean, 1e-30), np.zeros(1), "poisson")
            return forest_of(np.log(mean + 1e-300), projection, trees, np.zeros(len(trees)))
        if not self.is_classifier:
            sizes = root_mean_square(targets - mean, weights)
            each = [
                [
                    (nodes, values * size)
                    for nodes, values in boosted(y / (size or 1), np.zeros(1), "l2")
                ]
                for y, size in zip((targets - mean).T, sizes)
            ]
            outputs = np.repeat(np.arange(len(each)), list(map(len, each)))
            return forest_of(mean, projection, [tree for trees in each for tree in trees], outputs)
        logits = np.log(mean + 0.5 / len(targets))  # a class may lie wholly in the fold
        offset, loss = (
            (np.diff(logits), "binary") if self.n_outputs == 1 else (logits, "multiclass")
        )
        trees = boosted(targets.argmax(axis=1), offset, loss)
        return forest_of(offset, projection, trees, np.arange(len(trees)) % len(offset))

    def _level_means(self, centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The map from indicators to their level's mean targets, on which one split parts many
        levels from the others."""
        X, columns = self.rows.X, [np.empty((self.rows.X.shape[1], 0))]
        centred = centred[:, -self.n_outputs :] / column_sizes(centred[:, -self.n_outputs :])
        for at in self.indicators:
            means, counts = np.zeros((X.shape[1], self.n_outputs)), weights @ X[:, at]
            means[at] = X[:, at].T @ (centred * weights[:, None]) / (counts + LEVEL_PRIOR)[:, None]
            columns.append(means)
        return np.hstack(columns)


def output_count(n_targets: int, is_classifier: bool) -> int:
    return 1 if is_classifier and n_targets == 2 else n_targets


_Nodes = tuple[np.ndarray, np.ndarray, np.ndarray]  # features, thresholds and children
_Tree = tuple[_Nodes, np.ndarray]  # with its values


def _boosted(
    features: np.ndarray,
    weights: np.ndarray,
    held: np.ndarray,
    schedule: Schedule,
    seed: int,
    labels: np.ndarray,
    offset: np.ndarray,
    loss: str,
) -> list[_Tree]:
    """It keeps some rounds beyond the best, since the mean of the folds' models overfits later."""
    import lightgbm

    options: Json = _ALWAYS | (_RANDOM if schedule.is_random else _GREEDY) | {"seed": seed % 2**31}
    options |= {"objective": loss, "num_class": len(offset), "learning_rate": schedule.rate}
    if not schedule.is_random:  # a tree that lacks one of very few columns is a round wasted
        options["feature_fraction"] = float(np.clip(LEAST_COLUMNS / features.shape[1], 0.6, 1))
    options["max_bin"] = int(np.clip(ALL_BINS // features.shape[1], 127, 1023))

    def data(at: np.ndarray, like: lightgbm.Dataset | None) -> lightgbm.Dataset:
        start = np.repeat(offset, at.sum())
        return lightgbm.Dataset(
            features[at], labels[at], like, weights[at], None, start, params=options
        )

    booster = lightgbm.Booster(options, training := data(~held, None))
    booster.add_valid(data(held, training), "held")
    best, patience = (np.inf, 0), round(PATIENCE / schedule.rate)
    for rounds in range(1, schedule.most_rounds + 1):
        if booster.update() or rounds > best[1] + patience:
            break
        if rounds % CHECK_ROUNDS == 0:
            best = min(best, (booster.eval_valid()[0][2], rounds))
    return trees_of(booster.model_to_string(best[1] + patience // 2))


def trees_of(model: str) -> list[_Tree]:
    """From LightGBM's text, in which a child is a split's number, or −1 − a leaf's."""
    keys = "split_feature", "threshold", "left_child", "right_child", "leaf_value"
    trees = []
    for lines in zip(*(re.findall(f"\n{key}=(.*)", model) for key in keys), strict=True):
        features, thresholds, left, right, values = (
            np.array(line.split(), float) for line in lines
        )
        # Split i has its children at 2i + 1 and 2i + 2. A tree without a split is its one leaf.
        nodes = np.append(0 if len(left) else -1, np.column_stack([left, right])).astype(int)
        is_leaf, split = nodes < 0, np.maximum(nodes, -1)
        children = np.where(is_leaf, np.arange(len(nodes)), 2 * nodes + 1)
        columns = np.append(features, 0)[split], np.append(thresholds, np.inf)[split], children
        trees.append((columns, values[np.maximum(~nodes, 0)] * is_leaf))
    return trees


def forest_of(
    offset: np.ndarray, projection: np.ndarray, trees: list[_Tree], outputs: np.ndarray
) -> Forest:
    sizes = np.array([len(values) for _, values in trees])
    roots, values = np.cumsum(sizes) - sizes, np.concatenate([values for _, values in trees])
    features, thresholds, children = map(np.concatenate, zip(*(nodes for nodes, _ in trees)))
    numbers = roots, outputs, features, children + np.repeat(roots, sizes)
    roots, outputs, features, children = (array.astype(np.uint32) for array in numbers)
    return Forest(offset, projection, roots, outputs, features, thresholds, children, values)
