"""A nearly optimal plan at any size: solve a coarse level, and refine each finer one in blocks.

Any part of a plan is a transport problem of its own, with the masses that it carries. So the
workers solve compact blocks of pairs, which are cut differently in each round.
"""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.splitting import block_bounds, grouped_in_tasks, split_together
from raykern.kernels.base import Kernel
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.search.simplex import Pairs, as_pairs, joined, plant
from raykern.transport.certificate import Bound, lower_bound
from raykern.transport.coarse_to_fine import solve_levels
from raykern.transport.exact_plan import COARSE, Solution, improved
from raykern.transport.levels import Cloud, Level
from raykern.transport.normalising import Clouds, normalised
from raykern.transport.stopping import Stopping

FIRST_BLOCK = 1024  # pairs
TOP_ROWS = 8192  # of the level that one worker solves whole, in about a second
COARSE_ROUNDS, MOST_ROUNDS = 2, 200
BLOCK_TOLERANCE = 1e-3


def solve_top(levels: list[Level], pool: Pool) -> tuple[int, Solution]:
    """The finest level that is small enough to solve whole, short of the last, and its solution."""
    top = max(sum(len(level.source.points) <= TOP_ROWS for level in levels[:-1]) - 1, 0)
    arguments = levels[: top + 1], COARSE
    (solved,) = map_in_order(pool, solve_levels, 1, lambda _: arguments, "Planning")
    return top, solved


@dataclass(frozen=True)
class Certificate:
    """The coordinator's job. It returns a lower bound on the last level's cost."""

    levels: list[Level]

    def __call__(self, pool: Pool) -> Bound:
        top, solved = solve_top(self.levels, pool)
        return lower_bound(self.levels[top:], solved.values, pool)


@dataclass(frozen=True)
class MultiscalePlan:
    """The coordinator's job. It returns the plan, a lower bound, and whether it converged."""

    clouds: Clouds
    levels: list[Level]
    certify: bool
    seed: int
    start: Pairs | None = None  # for the last level

    def _coarse_plan(self, top: int, plan: Pairs, pool: Pool, rng: np.random.Generator) -> Pairs:
        for level in self.levels[top + 1 : -1]:
            plan = level.finer_plan(plan)
            for _ in range(COARSE_ROUNDS):
                plan = _refined(level, plan, FIRST_BLOCK, pool, rng)
        return plan if top + 1 == len(self.levels) else self.levels[-1].finer_plan(plan)

    def __call__(self, pool: Pool) -> tuple[Pairs, Bound | None, bool]:
        rng, plan = np.random.default_rng(self.seed), self.start
        if plan is None or self.certify:
            top, solved = solve_top(self.levels, pool)
        plan = plan or self._coarse_plan(top, solved.plan, pool, rng)
        level, stopping = self.levels[-1], Stopping(self.clouds, FIRST_BLOCK)
        cost, is_whole = plan.values @ level.costs(plan), False
        for _ in range(MOST_ROUNDS):
            is_whole = len(plan.rows) <= stopping.size
            plan = _refined(level, plan, stopping.size, pool, rng)
            cost, before = plan.values @ level.costs(plan), cost
            if is_whole or stopping.ends(before - cost, cost):
                break
        bound = lower_bound(self.levels[top:], solved.values, pool) if self.certify else None
        return plan, bound, is_whole or stopping.converged


def _refined(level: Level, plan: Pairs, size: int, pool: Pool, rng: np.random.Generator) -> Pairs:
    """One round. Points that blocks share close cycles, whose cancelling keeps the plan sparse."""
    X, Y, bounds = level.source.points, level.target.points, block_bounds(len(plan.rows), size)
    # If the columns are few, blocks that followed them would each hold one, and have no choice.
    places = X[plan.rows] + np.sqrt(len(Y) / len(X)) * Y[plan.columns]
    (order,) = split_together([places], bounds, rng)
    tasks = grouped_in_tasks(np.split(order, bounds[1:-1]), size, len(pool))

    def arguments(i: int) -> tuple:
        pairs = Pairs(*(each[np.concatenate(tasks[i])] for each in plan))
        cuts = np.cumsum([0, *map(len, tasks[i])])
        return level.kernel, pairs, X[pairs.rows], Y[pairs.columns], cuts

    stage = f"Refining {len(X):,} points"
    plan = joined(map_in_order(pool, solve_blocks, len(tasks), arguments, stage))
    return plant(plan, level.costs(plan), np.zeros(len(X)), len(Y)).plan()


def solve_blocks(
    kernel: Kernel | None, plan: Pairs, X: np.ndarray, Y: np.ndarray, cuts: np.ndarray
) -> Pairs:
    """A better plan for each block between the cuts. X and Y hold the points of each pair."""
    plans = []
    for block in map(slice, cuts, cuts[1:]):
        masses = plan.values[block]
        rows, row_slots, source = _marginal(plan.rows[block], X[block], masses)
        columns, column_slots, target = _marginal(plan.columns[block], Y[block], masses)
        a, b = source.weights / masses.sum(), target.weights / masses.sum()
        clouds = normalised(kernel, source.points, target.points, a, b)
        level = Level(kernel, replace(source, points=clouds.X), replace(target, points=clouds.Y))
        local = as_pairs(row_slots, column_slots, masses)
        if clouds.unit:
            local = improved(level, local, np.zeros(len(columns)), BLOCK_TOLERANCE).plan
        plans.append(Pairs(rows[local.rows], columns[local.columns], local.values))
    return joined(plans)


def _marginal(
    ends: np.ndarray, points: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Cloud]:
    """The distinct ends of some pairs, each pair's slot among them, and their parentless cloud."""
    distinct, first, slots = np.unique(ends, return_index=True, return_inverse=True)
    return (
        distinct,
        slots,
        Cloud(points[first], np.bincount(slots, masses), np.zeros(len(first), int)),
    )
