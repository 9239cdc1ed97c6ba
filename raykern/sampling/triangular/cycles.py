"""A date's place in the week and the day, as further cells that are drawn before it.

No trend in a date can resolve its hours, so those are columns of their own, with their own
distribution and relations. The date is then moved to the nearest moment that has them.
"""

from dataclasses import dataclass

import numpy as np

from raykern.columns import zones
from raykern.sampling.support import TICKS_A_DAY, Support
from raykern.sampling.triangular.marginals import Marginal

# Distinct ones. Fewer show no hours, and up to the second, ones that repeat are drawn as they are.
LEAST_DATES, LEAST_REPEATED = 20, 100
LEAST_TURNS = 3  # of a cycle, within the dates' range; over fewer, the trend follows it
SPACINGS = 3  # of evenly spread times; a gap between real ones is seldom twice as wide
WEEK = 7.0


@dataclass(frozen=True)
class Cycle:
    column: int  # of the date
    cell: int  # of its phase: the weekday, which is a category, or the time of day
    period: float  # in days
    zone: str

    def phases(self, days: np.ndarray) -> np.ndarray:
        ticks = np.round(self.local(days) * TICKS_A_DAY[-1])
        return (
            ticks // TICKS_A_DAY[-1] % WEEK
            if self.period == WEEK
            else ticks % TICKS_A_DAY[-1] / TICKS_A_DAY[-1]
        )

    def is_usual(self, days: np.ndarray, seen: Marginal) -> np.ndarray:
        """Whether real dates have such phases: the same weekday, or a time a few spacings away."""
        phases = self.phases(days)
        distances = np.abs(seen.values.take(seen.slots(phases), mode="clip") - phases)
        return distances <= SPACINGS / seen.counts.sum()

    def local(self, days: np.ndarray) -> np.ndarray:
        return zones.local(days, self.zone) if self.zone else days


def cycles_of(
    cells: np.ndarray, supports: list[Support | None], date_zones: dict[int, str]
) -> list[Cycle]:
    """Their cells follow the table's. `date_zones` has the zone of each column of dates."""
    cycles: list[Cycle] = []
    for j, zone in date_zones.items():
        support, days = supports[j], np.unique(cells[~np.isnan(cells[:, j]), j])
        least = LEAST_DATES if 2 * len(days) > len(cells) else LEAST_REPEATED
        if support is None or len(days) < least:
            continue
        is_daily = support.step == 1 and support.calendar in (None, "weekdays")
        periods = [WEEK] * is_daily if support.is_whole else [WEEK, 1.0]
        for period in (period for period in periods if np.ptp(days) >= LEAST_TURNS * period):
            cycles.append(Cycle(j, cells.shape[1] + len(cycles), period, zone))
    return cycles


def with_phases(cells: np.ndarray, cycles: list[Cycle], rng: np.random.Generator) -> np.ndarray:
    """A missing date, or a code such as 9999-12-31, has another's phases, which tell nothing."""
    phases = []
    for cycle in cycles:
        days = cells[:, cycle.column].copy()
        is_real = ~(np.isnan(days) | np.isin(days, Marginal.of(days, None).point_masses))
        days[~is_real] = rng.choice(days[is_real], np.sum(~is_real))
        phases.append(cycle.phases(days))
    return np.column_stack([cells, *phases])


def in_phase(
    days: np.ndarray, cells: np.ndarray, cycles: list[Cycle], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The nearest moments within the bounds that have the cells' phases, where there are any. The
    cycles are of one date, the longest first."""
    period, local = cycles[0].period, cycles[0].local(days)
    wanted = sum(cells[:, cycle.cell] for cycle in cycles)
    if cycles[-1].period == WEEK:  # the time of day stays
        wanted = wanted + local % 1
    moved = days + (wanted - local + period / 2) % period - period / 2
    moved += period * ((moved < low) * 1.0 - (moved > high))
    moved -= (cycles[0].local(moved) - moved) - (local - days)  # where the clocks have changed
    return np.where((low <= moved) & (moved <= high), moved, days)
