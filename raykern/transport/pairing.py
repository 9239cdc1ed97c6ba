"""Multiscale matching: solve paired clusters exactly, then re-cluster the pairs and solve again.

Compact blocks mend errors only across their own width. So the first rounds draw each block at
random from a much larger cell, which mends the large scales, and the cells shrink round by round.
"""

import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from raykern.clustering.splitting import block_bounds, grouped_in_tasks, split_together
from raykern.kernels.base import Kernel
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import run_tasks
from raykern.search.costs import pair_costs
from raykern.transport.exact import exact_matching, solve
from raykern.transport.exact_plan import COARSE, suits_simplex
from raykern.transport.normalising import Clouds, normalised
from raykern.transport.stopping import Stopping

FIRST_BLOCK = 256
CELL_SHRINK = 8  # of a cell's rows, from one round to the next
LONGEST_RUN = 16  # blocks that one worker solves in a row; longer runs would idle the rest
MOST_ROUNDS = 200


def solve_runs(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    runs: list[np.ndarray],
    max_duality_gap: float,
) -> np.ndarray:
    """Rematch the rows within each block. No block's cost goes up.

    A run holds the bounds of blocks from one cell. They are alike, so each starts from the
    prices of the one before.
    """
    indices = np.arange(len(X))
    for bounds in runs:
        span, solved = slice(bounds[0], bounds[-1]), None
        clouds = normalised(kernel, X[span], Y[span])
        for start, stop in pairwise(bounds - bounds[0]) if clouds.unit else ():
            x, y = clouds.X[start:stop], clouds.Y[start:stop]
            if suits_simplex(kernel, *x.shape):
                columns = exact_matching(kernel, x, y, COARSE).indices
            else:
                solved = solve(kernel, x, y, 0.1, max_duality_gap / clouds.unit, solved)
                columns = solved.auction.columns
            if pair_costs(kernel, x, y[columns]).sum() < pair_costs(kernel, x, y).sum():
                indices[span][start:stop] = bounds[0] + start + columns
    return indices


@dataclass(frozen=True)
class _Round:
    """rows[i] is now matched to partners[i]. Blocks lie between `bounds`, so many to a cell."""

    rows: np.ndarray
    partners: np.ndarray
    bounds: np.ndarray
    per_cell: int
    max_duality_gap: float

    def runs(self) -> list[np.ndarray]:
        starts = range(0, len(self.bounds) - 1, self.per_cell)
        cells = [self.bounds[start : start + self.per_cell + 1] for start in starts]
        return [
            c[i : i + LONGEST_RUN + 1] for c in cells for i in range(0, len(c) - 1, LONGEST_RUN)
        ]


@dataclass(frozen=True)
class MultiscaleMatching:
    """The coordinator's job. It returns the indices, and what ended it: "converged", "blocks"
    that could grow no more, or a "limit" on its rounds or its time."""

    clouds: Clouds
    rounds: int | None  # after the first; None goes on until the gains are small
    seconds: float
    seed: int
    is_rough: bool
    start: np.ndarray | None = None  # indices that err only at small scales

    def __call__(self, pool: Pool) -> tuple[np.ndarray, str]:
        kernel, X, Y, n = self.clouds.kernel, self.clouds.X, self.clouds.Y, len(self.clouds.X)
        rng, start = np.random.default_rng(self.seed), time.monotonic()
        indices, stopping = np.empty(n, np.int64), Stopping(self.clouds, FIRST_BLOCK, self.is_rough)
        work, began = self._first_round(rng), start
        cost = pair_costs(kernel, X[work.rows], Y[work.partners]).mean()
        per_cell = len(work.bounds) * (1 if work.per_cell > 1 else CELL_SHRINK)
        per_cell = per_cell if self.start is None else 1
        rounds = MOST_ROUNDS if self.rounds is None else self.rounds
        for turn in range(rounds + 1):
            stage = f"Refining, round {turn}" if turn else "Matching"
            indices[work.rows] = self._solve(work, pool, stage)
            cost, before = pair_costs(kernel, X, Y[indices]).mean(), cost
            gain, now = before - cost, time.monotonic()
            took, began = (now - began) / stopping.size, now  # for each row of a block
            if n <= stopping.size:
                return indices, "converged"
            if per_cell > 1:
                per_cell = max(1, per_cell // CELL_SHRINK)
            elif stopping.ends(gain, cost):
                return indices, "converged" if stopping.converged else "blocks"
            if turn == rounds or now + took * stopping.size - start > self.seconds:
                break
            bounds = block_bounds(n, stopping.size)
            cells = np.append(bounds[:-1:per_cell], n)
            (rows,) = split_together([X + Y[indices]], cells, rng)
            for first, last in pairwise(cells) if per_cell > 1 else ():
                rng.shuffle(rows[first:last])
            # A block's duality gap is only a bound: its true excess is several times less.
            max_duality_gap = max(1e-3 * cost, 0.3 * gain * (n > stopping.size))
            work = _Round(rows, indices[rows], bounds, per_cell, max_duality_gap)
        return indices, "limit"

    def _first_round(self, rng: np.random.Generator) -> _Round:
        X, Y, n = self.clouds.X, self.clouds.Y, len(self.clouds.X)
        bounds = block_bounds(n, FIRST_BLOCK)
        if self.start is not None:
            (rows,) = split_together([X + Y[self.start]], bounds, rng)
            cost = pair_costs(self.clouds.kernel, X, Y[self.start]).mean()
            return _Round(rows, self.start[rows], bounds, 1, 1e-3 * cost)
        if self.rounds is None and n > FIRST_BLOCK:
            # Blocks drawn from the whole cloud would keep nothing of the paper's pass.
            return _Round(rng.permutation(n), rng.permutation(n), bounds, len(bounds), np.inf)
        rows, partners = split_together([X, Y], bounds, rng)
        cost = pair_costs(self.clouds.kernel, X[rows], Y[partners]).mean()
        return _Round(rows, partners, bounds, 1, 1e-9 * cost)

    def _solve(self, work: _Round, pool: Pool, stage: str) -> np.ndarray:
        """The partners of the round's rows, rematched within each block on the workers."""
        kernel, X, Y, runs = self.clouds.kernel, self.clouds.X, self.clouds.Y, work.runs()
        tasks = grouped_in_tasks(runs, runs[0][-1] - runs[0][0], len(pool))
        spans = [slice(task[0][0], task[-1][-1]) for task in tasks]

        def arguments(i: int) -> tuple:
            x, y = X[work.rows[spans[i]]], Y[work.partners[spans[i]]]
            return kernel, x, y, [run - spans[i].start for run in tasks[i]], work.max_duality_gap

        rematched = np.empty_like(work.partners)
        for i, _, indices in run_tasks(pool, solve_runs, len(tasks), arguments, stage):
            rematched[spans[i]] = work.partners[spans[i]][indices]
        return rematched
