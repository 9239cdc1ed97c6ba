"""The whole map: fit it, draw from it, and store it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from raykern.files.json_value import Json
from raykern.parallel.progress import report
from raykern.parallel.threads import one_blas_thread
from raykern.sampling.rules import Rules
from raykern.sampling.support import Support
from raykern.sampling.triangular.conditional import Conditional, Predictors
from raykern.sampling.triangular.cycles import WEEK, Cycle, cycles_of, in_phase, with_phases
from raykern.sampling.triangular.fitting import fitted_conditional
from raykern.sampling.triangular.forest import Forest
from raykern.sampling.triangular.marginals import Marginal
from raykern.sampling.triangular.sequence import (
    MOST_PREDICTORS,
    associations,
    drawing_order,
    parent_of,
)
from raykern.store.arrays import Arrays

MOST_TRIES = 12  # for a value that breaks no rule; then the donor's own is moved to one
_ARRAYS = ("coef", "effects", "cuts", "residuals")


@dataclass(frozen=True, eq=False)
class TriangularMap:
    """Rows are cells, as for `Rules`. The given columns come first, and are not drawn. The
    phases of the cycles come last, and are not shown."""

    rules: Rules
    steps: list[Conditional]
    cycles: list[Cycle]

    @staticmethod
    def fitted(
        cells: np.ndarray,
        rules: Rules,
        n_given: int,
        zones: dict[int, str],
        rng: np.random.Generator,
    ) -> "TriangularMap":
        """`zones` has that of each column of dates."""
        cycles = cycles_of(cells, rules.supports, zones)
        cells = np.asfortranarray(with_phases(cells, cycles, rng))
        marginals = _marginals(cells, rules, cycles)
        slots = np.array([marginal.slots(column) for marginal, column in zip(marginals, cells.T)])
        sources = {category: number for category, number, _ in rules.bands}
        before = [*range(n_given), *(cycle.cell for cycle in cycles if cycle.column < n_given)]
        phases = {cycle.cell: cycle.column for cycle in cycles}
        order = drawing_order(marginals, before, sources, phases)
        steps: list[Conditional] = []
        with one_blas_thread():
            closeness = associations(cells, marginals)
            for j in order:
                report("Learning columns", len(steps), len(order))
                others = [i for i in before if phases.get(i) != j]
                best = sorted(others, key=(-closeness[j]).__getitem__)[:MOST_PREDICTORS]
                parent = sources[j] if j in sources else parent_of(j, best, slots, marginals)
                steps.append(fitted_conditional(cells, j, Predictors(best, marginals), parent, rng))
                before.append(j)
        report("Learning columns", len(order), len(order))
        return TriangularMap(rules, steps, cycles)

    def draw(self, given: np.ndarray, ranks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Whole rows, from their given cells (n, q) and a uniform number for each other cell."""
        width = len(self.rules.supports)
        cells = np.full((len(given), width + len(self.cycles)), np.nan, order="F")
        cells[:, : given.shape[1]] = given
        self._read_phases(cells, range(given.shape[1]))
        with one_blas_thread():
            for step, step_ranks in zip(self.steps, ranks.T):
                cells[:, step.column] = self._column(step, cells, step_ranks, rng)
                self._read_phases(cells, [step.column])
        return cells[:, :width]

    def _read_phases(self, cells: np.ndarray, known: Collection[int]) -> None:
        """From those columns' dates. A missing one keeps any that were drawn, or has a row's."""
        for cycle in (cycle for cycle in self.cycles if cycle.column in known):
            drawn = np.nan_to_num(cells[:, cycle.cell], nan=self.steps[0].cells[0, cycle.cell])
            phases = cycle.phases(cells[:, cycle.column])
            cells[:, cycle.cell] = np.where(np.isnan(phases), drawn, phases)

    def _column(
        self, step: Conditional, cells: np.ndarray, ranks: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A value that breaks a rule is drawn again, since to clip would heap values at the limit.
        No such draw may become a missing value or a point mass, whose shares would then grow."""
        trends, spans = step.located(cells, rng)
        values, is_kept = step.quantiles(trends, spans, ranks, rng)
        if (support := step.predictors.marginals[step.column].support) is None:
            return values
        least, most = self.rules.bounds(cells, step.column)
        half = support.step / support.scale / 2 if support.scale else 0.0
        low, high = np.maximum(least, support.low) - half, np.minimum(most, support.high) + half
        below, above = step.limits(cells)
        low, high = np.maximum(low, below), np.minimum(high, above)
        rows = np.flatnonzero((values < low) | (values > high))
        for _ in range(MOST_TRIES):
            new, kept = step.quantiles(trends[:, rows], spans[:, rows], rng.random(len(rows)), rng)
            fits = (low[rows] <= new) & (new <= high[rows]) & (is_kept[rows] | ~kept)
            values[rows[fits]] = new[fits]
            if not (rows := rows[~fits]).size:
                break
        donor_values = step.cells[step.donors_at(spans[:, rows], ranks[rows]), step.column]
        values[rows] = np.clip(donor_values, below[rows], above[rows])
        if own := [cycle for cycle in self.cycles if cycle.column == step.column]:
            values = np.where(
                is_kept, values, _cycled(step, support.nearest(values), cells, own, low, high)
            )
        return support.within(values, least, most)

    def to_json(self) -> list[Json]:
        plain = ("column", "parent", "scale", "n_trees")
        return [
            {name: getattr(step, name) for name in plain} | {"predictors": step.predictors.columns}
            for step in self.steps
        ]

    def arrays(self) -> Arrays:
        arrays = {"cells": self.steps[0].cells}
        for step in self.steps:
            fields = {name: getattr(step, name) for name in _ARRAYS} | vars(step.forest)
            if step.spread is not None:
                fields["spread"] = step.spread
            if np.isnan(step.residuals).all():
                del fields["residuals"]
            arrays |= {f"{name}-{step.column}": array for name, array in fields.items()}
        return arrays

    @staticmethod
    def restored(
        rules: Rules, saved: list[Json], saved_cycles: list[Json], arrays: Arrays
    ) -> "TriangularMap":
        cells = np.asfortranarray(arrays["cells"])
        marginals = _marginals(cells, rules, cycles := [Cycle(**each) for each in saved_cycles])
        no_residuals = np.full(len(cells), np.nan)

        def step(facts: Json) -> Conditional:
            j = facts["column"]
            fields: Json = facts | {"predictors": Predictors(facts["predictors"], marginals)}
            fields |= {name: arrays.get(f"{name}-{j}", no_residuals) for name in _ARRAYS}
            forest = Forest(*(arrays[f"{name}-{j}"] for name in ("features", "children", "masks")))
            return Conditional(
                **fields, cells=cells, forest=forest, spread=arrays.get(f"spread-{j}")
            )

        return TriangularMap(rules, list(map(step, saved)), cycles)


def _cycled(
    step: Conditional,
    days: np.ndarray,
    cells: np.ndarray,
    cycles: list[Cycle],
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """A date that follows another column more closely than a cycle keeps the phase that it has
    from that one, unless no real date has such a phase."""
    for k in reversed(range(len(cycles))):  # the shortest first
        cycle, moved = cycles[k], in_phase(days, cells, cycles[k:], low, high)
        stays = cycle.is_usual(days, step.predictors.marginals[cycle.cell])
        days = np.where(stays & (cycle.period > 2 * step.looseness), days, moved)
    return days


def _marginals(cells: np.ndarray, rules: Rules, cycles: list[Cycle]) -> list[Marginal]:
    phases = [None if c.period == WEEK else Support.of(cells[:, c.cell], True) for c in cycles]
    return list(map(Marginal.of, cells.T, rules.supports + phases))
