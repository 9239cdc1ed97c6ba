"""Tuning for a likelihood that is not Gaussian. Small cells give working targets first, and wild
ones then have no say in any choice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.partition import SplitOptions, partition
from raykern.columns.moments import column_sizes
from raykern.data.repeats import distinct_rows
from raykern.data.rows import Rows
from raykern.gp.dense import precision
from raykern.gp.huber import Precision
from raykern.gp.leave_one_out import loo_errors
from raykern.gp.likelihoods import Likelihood, Smoother
from raykern.kernels.compiled import squared_norms
from raykern.kernels.families import FAMILIES
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.choosing import TuningResult, choose, fixed_scalings
from raykern.tuning.options import Options

CELL_ROWS = 512
# Before any tuning, a cell takes each of these in turn, while its median error falls to `BETTER`.
FIRST_KERNELS, BETTER = (("matern32", 1e-2), ("matern52", 1e-4), ("gaussian", 1e-7)), 0.7
MOST_TUNINGS = 2
MISSED = 0.3  # of the squared errors that a tuning saw; if wild rows held more, it is done again


@dataclass(frozen=True)
class _Screen:
    """Judges the targets in small cells: by a candidate, or by kernels as wide as the cell."""

    likelihood: Likelihood
    candidate: Candidate | None

    def cell(self, rows: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
        """(n, 3): each row's working target, whether it is wild, and its leave-one-out error."""
        (points, targets, weights), likelihood = rows, self.likelihood
        first, slots = distinct_rows(points)
        points, counts = points[first], np.bincount(slots, weights)
        prior, least = np.full(len(points), likelihood.link(np.median(targets))), np.inf
        for K, alpha in self._grams(points):
            ridges = alpha / counts
            P = precision(K, ridges) if len(K) > 1 else 1 / (K + ridges)
            products = Precision(P.__matmul__, P.diagonal(), ridges, alpha)
            smoother = Smoother(products, points, slots, weights, prior)
            working, wild, _ = likelihood.working(targets, smoother)
            latent = (
                smoother.means(working) - loo_errors(smoother.coef(working), P.diagonal())[:, 0]
            )
            errors = targets - likelihood.mean(latent[slots])
            if (error := np.median(np.abs(errors))) > BETTER * least:
                break
            least, best = error, np.column_stack([working, wild, errors])
        return best

    def _grams(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        if self.candidate is not None:
            kernel = self.candidate.in_own_units()[1]
            points = points - kernel.origin_for(points)
            yield kernel.block(points, points), self.candidate.alpha
            return
        points = points - points.mean(axis=0)
        points /= 2 * np.sqrt(np.median(squared_norms(points))) or 1
        for family, alpha in FIRST_KERNELS:
            yield FAMILIES[family].block(points, points), alpha


def small_cells(
    points: np.ndarray, size: int, rng: np.random.Generator, pool: Pool | None
) -> list[np.ndarray]:
    """The rows of each, of which about `size` are distinct."""
    first, slots = distinct_rows(points)
    count = -(-len(first) // size)
    _, labels = partition(points[first], count, 0.0, SplitOptions(), rng, pool, stage="Tuning")
    order = np.argsort(labels := labels[slots], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def choose_on_working_targets(
    rows: Rows, n_rows: int, options: Options, pool: Pool | None
) -> tuple[TuningResult, np.ndarray, np.ndarray]:
    """As `choose`. Also the working targets (n, t), and which rows are wild."""
    X, targets, weights = rows.X, rows.targets, rows.every_weight
    rng = np.random.default_rng([options.seed, 5])

    def screened(points: np.ndarray, by: Candidate | None) -> tuple[np.ndarray, ...]:
        cells = small_cells(points, CELL_ROWS, rng, pool)
        tasks = [(points[at], column[at], weights[at]) for column in targets.T for at in cells]
        with sharing(pool, _Screen(options.likelihood, by), "Tuning") as mapped:
            judged = np.concatenate(mapped(_Screen.cell, tasks)).reshape(-1, len(X), 3)
        working, wild, errors = judged[:, np.argsort(np.concatenate(cells))].T
        return working.copy(), wild.max(axis=1) > 0, errors

    working, wild, _ = screened(fixed_scalings(replace(rows, weights=weights), options)[0](X), None)
    for _ in range(MOST_TUNINGS):
        seen = options.likelihood.for_tuning(targets, working, wild)
        tuning = choose(Rows(X, seen, rows.groups, weights * ~wild), n_rows, options, pool)
        working, now_wild, errors = screened(tuning.candidate.points(X), tuning.candidate)
        squares = weights[~wild] * squared_norms(errors[~wild] / column_sizes(errors[~wild]))
        if squares[now_wild[~wild]].sum() <= MISSED * squares.sum():
            break
        wild = now_wild
    return tuning, working, now_wild
