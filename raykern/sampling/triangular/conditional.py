"""One column's distribution, given the cells before it.

A row finds a *donor*: a training row in its leaf of a tree. The donor's level, missing value or
point mass is taken as it is. Any other value is the row's own trend, plus its own spread times
the donor's residual.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.parallel.chunks import row_slices
from raykern.sampling.triangular.forest import Forest
from raykern.sampling.triangular.marginals import Marginal

MOST_RICH, MOST_SPLIT = 12, 24  # of the leading predictors: those with splines, and in the trees
HEAP_WIDTH = 0.4  # of the median residual: how far a value may move to one that many rows share
HOLE_WIDTH, LEAST_FOR_HOLE = 0.25, 10  # of a level's own range; and its rows


@dataclass(frozen=True)
class Predictors:
    """Some columns, the most telling first."""

    columns: list[int]
    marginals: list[Marginal]  # of every column

    def features(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, 1 + p), and the group of each feature."""
        groups = [np.ones((len(cells), 1))]
        for place, j in enumerate(self.columns):
            groups += self.marginals[j].features(cells[:, j], place < MOST_RICH)
        return np.hstack(groups), np.repeat(range(len(groups)), [g.shape[1] for g in groups])

    def spread_features(self, cells: np.ndarray, trends: np.ndarray) -> np.ndarray:
        """Fewer and smoother than the trend's, since a spread is harder to estimate. It often
        follows the trend itself."""
        groups = [np.ones((len(cells), 1)), trends[:, None]]
        for j in self.columns[:MOST_RICH]:
            groups += self.marginals[j].spread_features(cells[:, j])
        return np.hstack(groups)

    @property
    def large_categories(self) -> list[int]:
        return [j for j in self.columns if self.marginals[j].is_large_category]

    def effects_at(self, cells: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """`effects` has a value for each level of each large category, end to end."""
        total, start = np.zeros(len(cells)), 0
        for j in self.large_categories:
            total += effects[start + self.marginals[j].slots(cells[:, j])]
            start += len(self.marginals[j].values)
        return total

    def bins(self, cells: np.ndarray, scores: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        binned = [self.marginals[j].bins(cells[:, j]) for j in self.columns[:MOST_SPLIT]]
        return np.array([*map(np.searchsorted, cuts, scores.T), *binned], np.uint8).T

    def are_nominal(self, n_scores: int) -> np.ndarray:
        is_category = [self.marginals[j].support is None for j in self.columns[:MOST_SPLIT]]
        return np.array([False] * n_scores + is_category)


@dataclass(frozen=True, eq=False)
class Conditional:
    column: int
    predictors: Predictors
    cells: np.ndarray  # the training rows
    parent: int | None  # a column whose value a donor must share, as a town's state
    scale: str  # of the trend
    coef: np.ndarray  # (1 + p, k): the trend, and then scores that guide the trees
    effects: np.ndarray
    cuts: np.ndarray  # (k, N_BINS − 1): between the scores' bins
    residuals: np.ndarray  # (n,): NaN where the cell is taken as it is
    forest: Forest
    n_trees: int
    spread: np.ndarray | None = None  # of the residuals: see `spreads_at`

    def located(self, cells: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each row's trend and spread, (2, n), and where its donors start and stop, (2, n)."""
        scores = scores_at(self.predictors, cells, self.coef, self.effects)
        trees = rng.integers(self.n_trees, size=len(cells))
        leaves = self.forest.leaves(self.predictors.bins(cells, scores, self.cuts), trees)
        keys, size, strata = self._donors[0], len(self.forest.features), self._strata(cells)
        spans = np.searchsorted(keys, strata * size + leaves + [[0], [1]])
        alone = spans[0] == spans[1]  # no row of its stratum is in its leaf
        spans[:, alone] = np.searchsorted(keys, (strata[alone] + [[0], [1]]) * size)
        return np.array(
            [scores[:, 0], spreads_at(self.predictors, cells, scores[:, 0], self.spread)]
        ), spans

    def quantiles(
        self, trends: np.ndarray, spans: np.ndarray, ranks: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values at these ranks, and which of them are the donors' own."""
        donors = self.donors_at(spans, ranks)
        values, residuals = self.cells[donors, self.column], self.residuals[donors]
        if (moved := ~np.isnan(residuals)).any():
            centres, spreads = trends[:, moved]
            values[moved] = self._values_at(centres, spreads, residuals[moved], rng)
        return values, ~moved

    def limits(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The holes in the column that each row's levels do not cross, below it and above."""
        low, high = np.full(len(cells), -np.inf), np.full(len(cells), np.inf)
        for j, (below, above) in self._holes.items():
            slots = self.predictors.marginals[j].slots(cells[:, j])
            low, high = np.maximum(low, below[slots]), np.minimum(high, above[slots])
        return low, high

    @cached_property
    def _holes(self) -> dict[int, np.ndarray]:
        """A small step in normal scores can leap a hole, into the values of another level."""
        marginals, holes = self.predictors.marginals, {}
        values = np.concatenate([[-np.inf], marginals[self.column].values, [np.inf]])
        for j in (j for j in self.predictors.columns if marginals[j].support is None):
            ends = np.full((2, len(marginals[j].values)), np.nan)
            slots = marginals[j].slots(self.cells[:, j])
            for end, extreme in zip(ends, (np.fmin, np.fmax)):
                extreme.at(end, slots, self.cells[:, self.column])
            beyond = values.take(np.searchsorted(values, ends) + np.array([[-1], [1]]), mode="clip")
            room = HOLE_WIDTH * (ends[1] - ends[0])
            is_hole = (np.abs(beyond - ends) > room) & (marginals[j].counts >= LEAST_FOR_HOLE)
            holes[j] = np.where(is_hole, ends + [[-0.5], [0.5]] * room, [[-np.inf], [np.inf]])
        return holes

    def donors_at(self, spans: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        places = spans[0] + (ranks * (spans[1] - spans[0])).astype(int)
        return self._donors[1].take(places, mode="clip")

    def _values_at(
        self,
        trends: np.ndarray,
        spreads: np.ndarray,
        residuals: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        rest, (unit, is_exact) = self._rest, self._noise
        numbers, width = trends + spreads * residuals, spreads * unit
        # Blurred a little, since without a trend a residual gives its donor's value back.
        numbers = numbers + width * rng.uniform(-1, 1, len(numbers)) * self._blur
        values = rest.off_scale(numbers, self.scale)
        values = values if self.spread is None else rest.folded(values)
        if self.scale == "normal" or is_exact:
            return values
        ends = rest.off_scale(numbers + [-width, width], self.scale)
        low, high = rest.edges[np.searchsorted(rest.values, ends)]
        chosen = rest.slots_at(low + (high - low) * rng.random(len(low)))
        slots = np.where(high > low, chosen, rest.slots(values))
        is_heap = ((high > low) & (rest.counts[slots] > 1)) | rest.is_discrete
        return np.where(is_heap, rest.values[slots], values)

    @cached_property
    def looseness(self) -> float:
        """How far a value typically lies from its trend, in the column's own units."""
        if not (rows := np.flatnonzero(~np.isnan(self.residuals))[:4096]).size:
            return 0.0
        trends = scores_at(self.predictors, self.cells[rows], self.coef, self.effects)[:, 0]
        misses = self._rest.off_scale(trends, self.scale) - self.cells[rows, self.column]
        return float(np.median(np.abs(misses)))

    @cached_property
    def _blur(self) -> float:
        return min(1.0, 10 / np.sqrt(self._rest.counts.sum()))

    @cached_property
    def _rest(self) -> Marginal:
        """Of the cells that are not taken as they are."""
        values = self.cells[~np.isnan(self.residuals), self.column]
        return Marginal.of(values, self.predictors.marginals[self.column].support)

    @cached_property
    def _noise(self) -> tuple[float, bool]:
        width = HEAP_WIDTH * np.nanmedian(np.abs(self.residuals))
        return width, width < 1e-5

    @cached_property
    def _donors(self) -> tuple[np.ndarray, np.ndarray]:
        """The training rows of every tree, sorted by stratum, leaf and value; and their keys."""
        order = np.lexsort((self.cells[:, self.column], self.residuals))
        scores = scores_at(self.predictors, self.cells, self.coef, self.effects)
        bins = self.predictors.bins(self.cells, scores, self.cuts)[order]
        strata = self._strata(self.cells)[order] * len(self.forest.features)
        leaves = (self.forest.leaves(bins, np.full(len(bins), t)) for t in range(self.n_trees))
        keys = np.concatenate([strata + tree_leaves for tree_leaves in leaves])
        places = np.argsort(keys, kind="stable")
        return keys[places], order[places % len(order)].astype(np.int32)

    def _strata(self, cells: np.ndarray) -> np.ndarray:
        if self.parent is None:
            return np.zeros(len(cells), int)
        return self.predictors.marginals[self.parent].slots(cells[:, self.parent])


def scores_at(
    predictors: Predictors, cells: np.ndarray, coef: np.ndarray, effects: np.ndarray | None = None
) -> np.ndarray:
    blocks = np.array_split(cells, len(cells) // 16_384 + 1)
    scores = np.concatenate([predictors.features(block)[0] @ coef for block in blocks])
    if effects is not None:
        scores[:, 0] += predictors.effects_at(cells, effects)
    return scores


def spreads_at(
    predictors: Predictors, cells: np.ndarray, trends: np.ndarray, spread: np.ndarray | None
) -> np.ndarray:
    """`spread` has the least and the most logarithm, and then that one's coefficients."""
    if spread is None:
        return np.ones(len(cells))
    blocks = row_slices(len(cells), 1, 16_384)
    logs = [predictors.spread_features(cells[at], trends[at]) @ spread[2:] for at in blocks]
    return np.exp(np.clip(np.concatenate(logs), *spread[:2]))
