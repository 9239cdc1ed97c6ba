"""Solve a problem's levels in turn, each from the plan and the prices of the one before."""

from dataclasses import replace

import numpy as np

from raykern.parallel.progress import report
from raykern.transport.candidates import column_choices
from raykern.transport.exact_plan import COARSE, EXACT, Solution, improved
from raykern.transport.levels import Level
from raykern.transport.semi_discrete import is_semi_discrete, solved_at_borders


def solve_levels(levels: list[Level], tolerance: float = EXACT) -> Solution:
    """The last level's solution."""
    plan, prices = levels[0].root_plan(), np.zeros(len(levels[0].target.weights))
    for turn, level in enumerate(levels):
        report("Planning", turn, len(levels))
        wanted = tolerance if level is levels[-1] else COARSE
        quick = (
            solved_at_borders(level, prices, wanted) if turn and is_semi_discrete(level) else None
        )
        solved = quick or improved(level, level.finer_plan(plan), prices, wanted)
        plan, prices = solved.plan, solved.prices
        if level is not levels[-1] and len(levels[turn + 1].target.weights) > len(prices):
            finer = replace(level, target=levels[turn + 1].target)
            prices = -column_choices(finer, solved.values, count=1).values
    return solved
