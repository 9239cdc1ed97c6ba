"""How the rows lie: in few dimensions, in runs, in clumps of near-duplicates, or on a grid."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from raykern.kernels.scaling import Scaling
from raykern.parallel.pool import Pool
from raykern.tuning.gaps import SMALLEST_HOLE, GapCutter
from raykern.tuning.patches import SEARCHED_CELLS, nearest_rows
from raykern.tuning.sample import Sample
from raykern.tuning.splitters import RUN_ROWS, Edges, Holes, Levels, Runs, Splitter

ANCHORS, NEIGHBOURS = 96, 128  # enough for a median to a few percent; the largest clump
CLUMP_GAP = 3  # from a clump's own distances to those of the next row
LEAST_CLUMPS = 20  # fewer are the modes of the data
LEAST_WEIGHT = 0.2  # that of 4.5 dimensions; in more, queries are seldom in holes
SPACE_AND_TIME, MOST_COORDINATES = 4, 10  # columns; the most are a place and the parts of a date
LEAST_VALUES = 100  # of a coordinate among so many columns
MOST_LEVELS = 16  # of a grid's column; beyond, a missing level is an ordinary small hole
LEAST_ROWS = 100  # with fewer, a hole of a tenth of the rows is hardly one


@dataclass(frozen=True)
class Geometry:
    gap_weight: float  # of the errors in gaps, beside 1 for those of single rows
    clumps: np.ndarray | None  # each row's clump of near-duplicates
    grid_columns: list[int]  # on a grid, those with a few levels
    in_runs: bool = False  # whether most of a row's neighbours come just before or after it

    @staticmethod
    def of(
        rows: np.ndarray, standard: Scaling, rng: np.random.Generator, pool: Pool | None = None
    ) -> "Geometry":
        """In k dimensions the 16th neighbour is 16^(1/k) times as far as the first. Gaps have the
        weight (2/k)²: in a plane, a query is as likely to lie in a hole as among the rows."""
        if len(rows) < LEAST_ROWS or rows.size > 4 * SEARCHED_CELLS:
            return Geometry(0.0, None, [])
        anchors = rng.choice(len(rows), min(ANCHORS, len(rows)), replace=False)
        (near,) = nearest_rows(rows, rows[anchors], [standard], NEIGHBOURS + 1, pool)
        each = np.array(
            [
                np.linalg.norm(standard(rows[at]) - standard(rows[[i]]), axis=1)
                for i, at in zip(anchors, near)
            ]
        )
        order = np.argsort(each)[:, 1:]
        places = np.abs(np.take_along_axis(near, order[:, :SMALLEST_HOLE], 1) - anchors[:, None])
        apart = np.maximum(np.take_along_axis(each, order, 1), 1e-12)
        growth = np.median(np.log(apart[:, SMALLEST_HOLE - 1] / apart[:, 0])) / np.log(4)
        grid, weight = _grid_columns(rows), min(float(growth), 1.0) ** 2
        weight *= weight >= LEAST_WEIGHT and _may_be_coordinates(rows)
        in_runs = bool(np.median(places) <= min(RUN_ROWS // 2, len(rows) // 10))
        return Geometry(1.0 if grid else weight, _clumps(rows, standard, apart), grid, in_runs)

    def gap_splitters(self, sample: Sample, standard: Scaling) -> list[Splitter]:
        if not (self.gap_weight or self.in_runs):
            return []
        cutter, levels = GapCutter(standard(sample.rows)), sample.rows[:, self.grid_columns]
        regions = Holes(cutter, sample.chances), Edges(cutter, sample.rows), Levels(cutter, levels)
        return [*regions * bool(self.gap_weight), *[Runs(cutter, len(sample))] * self.in_runs]


def _may_be_coordinates(rows: np.ndarray) -> bool:
    """Categories, grades and counts make a table look thin, but no query lies between them."""
    if not SPACE_AND_TIME < rows.shape[1] <= MOST_COORDINATES:
        return rows.shape[1] <= SPACE_AND_TIME
    return any(len(np.unique(column)) >= LEAST_VALUES for column in rows.T)


def _clumps(rows: np.ndarray, standard: Scaling, apart: np.ndarray) -> np.ndarray | None:
    """If there is a radius within which most rows have company, and beyond which is a wide gap.

    `apart` are some rows' distances to their neighbours, in order.
    """
    for radius in np.median(apart[:, 0]) * 2 ** np.arange(0, 4, 0.25):
        within, near = ((apart <= limit).sum(axis=1) for limit in (radius, CLUMP_GAP * radius))
        if np.mean(within == near) >= 0.85 and near.max() < apart.shape[1]:
            pairs = KDTree(standard(rows)).query_pairs(1.5 * radius, output_type="ndarray").T
            graph = coo_array((np.ones(pairs.shape[1], bool), pairs), (len(rows),) * 2)
            count, labels = connected_components(graph, directed=False)
            return labels if count >= LEAST_CLUMPS else None
    return None


def _grid_columns(rows: np.ndarray) -> list[int]:
    """On a grid, at least half of all combinations of the columns' values are there."""
    levels: list[int] = []
    for column in rows.T:
        levels.append(len(np.unique(column)))
        if np.log(levels).sum() > np.log(2 * len(rows)):
            return []
    return [j for j, count in enumerate(levels) if 3 <= count <= MOST_LEVELS]
