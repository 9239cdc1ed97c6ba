"""The optimal plan of many rows onto few columns.

Nearly every row then goes whole to its best column, and only those at the borders between columns
are in doubt. So the prices are first moved until each column gets about its due. The simplex then
solves the rows that are nearest to a tie, and a pricing of all the rows proves the rest.
"""

from dataclasses import replace

import numpy as np

from raykern.parallel.jit import inner_jit, jit
from raykern.search.price_tree import UNCOUNTED
from raykern.search.pricing import BestColumns
from raykern.search.simplex import Pairs, as_pairs, joined
from raykern.transport.candidates import row_choices
from raykern.transport.exact_plan import Solution, hidden_by_rounding, improved
from raykern.transport.levels import Cloud, Level, shared_out

ROWS_PER_COLUMN = 24  # from here, the rows in doubt are under a quarter of them
IN_DOUBT = 1.2  # rows for each column at the first try, over the square root of its number of rows
OVERFLOW = 1.25  # times as many; with more, the simplex was quicker from the coarser plan
LISTED = 4  # columns of each row; the prices seldom move far enough for a fifth
RAMP = 0.3  # of a column's mean margin: a row that is nearer to a tie counts for both columns
STEPS, DAMPING = 16, 0.8  # of Jacobi's method; the errors are local, so a few steps remove them


def is_semi_discrete(level: Level) -> bool:
    is_lopsided = len(level.source.weights) >= ROWS_PER_COLUMN * len(level.target.weights)
    return is_lopsided and not level.source.has_slack and len(level.target.weights) > 1


def solved_at_borders(level: Level, listed_at: np.ndarray, tolerance: float) -> Solution | None:
    """From a coarser level's prices, or None if those are too far off for few rows to mend them.

    Rows that are not free keep their best column. More are freed until those are still the best at
    the free rows' optimum.
    """
    a, b = level.source.weights, level.target.weights
    listed, prices = row_choices(level, listed_at, count=LISTED), listed_at
    if not level.target.has_slack:  # else a column takes about one row, which cannot be smoothed
        prices = _balanced(listed, a, b, prices)
    ties, count = _Ties(listed, a, prices), int(IN_DOUBT * np.sqrt(len(a) * len(b)))
    best, doubts, least = ties.best, ties.doubts(), tolerance * (a @ ties.costs)
    is_free = _without_overflow(_smallest(doubts, count), best, doubts, a, b)
    plan, free = None, np.flatnonzero(is_free)
    if len(free) > OVERFLOW * count:
        return None
    while True:
        room = b - np.bincount(best, a * ~is_free, len(b))
        source = Cloud(level.source.points[free], a[free], free)
        part = Level(level.kernel, source, replace(level.target, weights=room))
        plan = plan or _greedy_plan(best[free], a[free], room)
        plan, _, found, duality_gap = improved(part, plan, prices, tolerance)
        values = _least_values(level, listed, listed_at, found)
        slack = np.maximum(ties.costs + found[best] - values, 0) * ~is_free
        is_gaining = slack > least + 1e-15 * np.abs(found).max()
        if not is_gaining.any():
            break
        if len(freed := np.flatnonzero(is_gaining)) > count:
            return None
        plan = joined([plan, as_pairs(len(free) + np.arange(len(freed)), best[freed], a[freed])])
        is_free[freed], free, prices = True, np.append(free, freed), found
    fixed = np.flatnonzero(~is_free)
    plans = as_pairs(free[plan.rows], *plan[1:]), as_pairs(fixed, best[fixed], a[fixed])
    duality_gap += float(a @ slack) + hidden_by_rounding(level, values, found)
    return Solution(joined(plans), values, found, duality_gap)


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    """A mask of so many of them."""
    mask = np.zeros(len(values), bool)
    mask[np.argpartition(values, min(count, len(values) - 1))[:count]] = True
    return mask


def _without_overflow(
    is_free: np.ndarray, best: np.ndarray, doubts: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """With more rows free, the nearest to a tie first, until every column has room left."""
    limit = doubts[is_free].max() or 1.0
    while (is_full := np.bincount(best, a * ~is_free, len(b)) >= b * (1 - 1e-9)).any():
        is_free |= is_full[best] & (doubts <= (limit := 4 * limit))
    return is_free


def _least_values(
    level: Level, listed: BestColumns, listed_at: np.ndarray, prices: np.ndarray
) -> np.ndarray:
    """Each row's least cost + price. A row is priced again only if a column beyond its list may
    have become the best."""
    m, values = len(level.target.points), np.empty(len(listed.values))
    last = min(LISTED, m) - 1
    bounds = listed.costs[:, last] + listed_at[listed.columns[:, last]]
    _listed_values(*listed[:2], prices, values)
    if len(rows := np.flatnonzero(values > bounds + (prices - listed_at)[:m].min())):
        source = Cloud(level.source.points[rows], level.source.weights[rows], rows)
        values[rows] = row_choices(replace(level, source=source), prices, count=1).values
    return values


class _Ties:
    """Each row's best and second column among those listed, the best one's cost, and the margin
    between the two. A column's width is the mean margin of its rows."""

    def __init__(self, listed: BestColumns, weights: np.ndarray, prices: np.ndarray):
        self.best, self.second = np.empty((2, len(weights)), np.intp)
        self.costs, self.margins = np.empty((2, len(weights)))
        _two_best(*listed[:2], prices, self.best, self.second, self.costs, self.margins)
        loads = np.bincount(self.best, weights, len(prices))
        sums = np.bincount(self.best, weights * self.margins, len(prices))
        usual = float(np.median(sums[loads > 0] / loads[loads > 0])) or 1.0
        self.widths = np.divide(sums, loads, out=np.full(len(prices), usual), where=sums > 0)

    def doubts(self) -> np.ndarray:
        """Margins in the width of the narrower column."""
        return self.margins / np.minimum(self.widths[self.best], self.widths[self.second])


def _balanced(listed: BestColumns, a: np.ndarray, b: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Each step raises a column's price by its excess mass, over what a unit of price repels."""
    widths = _Ties(listed, a, prices).widths
    for _ in range(STEPS):
        loads, repelled = np.zeros((2, len(b)))
        _smoothed_loads(*listed[:2], a, prices, RAMP * widths, loads, repelled)
        prices = prices + DAMPING * (loads - b) / np.maximum(
            repelled, np.abs(loads - b) / widths + 1e-300
        )
    return prices


def _greedy_plan(best: np.ndarray, a: np.ndarray, b: np.ndarray) -> Pairs:
    """Each column takes the rows that prefer it while it has room. What is left is shared out."""
    taken, room = np.empty(len(a)), b.copy()
    _fill(best, a, room, taken)
    left = a - taken
    excess = left.sum() - room.sum()  # by rounding, which the heaviest point bears
    left[a.argmax()], room[b.argmax()] = (
        left[a.argmax()] - min(excess, 0),
        room[b.argmax()] + max(excess, 0),
    )
    rows, columns, placed = np.flatnonzero(left), np.flatnonzero(room), np.flatnonzero(taken)
    plan = as_pairs(placed, best[placed], taken[placed])
    if not len(rows):
        return plan
    whole = as_pairs(np.zeros(1), np.zeros(1), np.array([left.sum()]))
    rest = shared_out(whole, (0 * rows, left[rows]), (0 * columns, room[columns]))
    return joined([plan, as_pairs(rows[rest.rows], columns[rest.columns], rest.values)])


@jit()
def _fill(best: np.ndarray, weights: np.ndarray, room: np.ndarray, taken: np.ndarray) -> None:
    for row, column in enumerate(best):
        taken[row] = min(weights[row], room[column])
        room[column] -= taken[row]


@inner_jit(**UNCOUNTED)
def _ranked(
    row: int, columns: np.ndarray, costs: np.ndarray, prices: np.ndarray
) -> tuple[int, int, float]:
    """The places of the best and the second in the row's list, and the margin between them."""
    first, second, least, next_least = 0, 0, np.inf, np.inf
    for at in range(columns.shape[1]):
        value = costs[row, at] + prices[columns[row, at]]
        if value < least:
            first, second, least, next_least = at, first, value, least
        elif value < next_least:
            second, next_least = at, value
    return first, second, next_least - least


@jit()
def _listed_values(
    columns: np.ndarray, costs: np.ndarray, prices: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(columns)):
        first = _ranked(row, columns, costs, prices)[0]
        values[row] = costs[row, first] + prices[columns[row, first]]


@jit()
def _two_best(
    columns: np.ndarray,
    costs: np.ndarray,
    prices: np.ndarray,
    best: np.ndarray,
    second: np.ndarray,
    paid: np.ndarray,
    margins: np.ndarray,
) -> None:
    for row in range(len(columns)):
        first, other, margins[row] = _ranked(row, columns, costs, prices)
        best[row], second[row] = columns[row, first], columns[row, other]
        paid[row] = costs[row, first]


@jit(error_model="numpy")
def _smoothed_loads(
    columns: np.ndarray,
    costs: np.ndarray,
    weights: np.ndarray,
    prices: np.ndarray,
    ramps: np.ndarray,
    loads: np.ndarray,
    repelled: np.ndarray,
) -> None:
    """The columns' masses, and their derivatives by their own prices, negated."""
    for row in range(len(columns)):
        first, other, margin = _ranked(row, columns, costs, prices)
        best, second = columns[row, first], columns[row, other]
        loads[best] += weights[row]
        ramp = min(ramps[best], ramps[second])
        if margin < ramp:
            lent = weights[row] * (1 - margin / ramp) / 2
            loads[best], loads[second] = loads[best] - lent, loads[second] + lent
            repelled[best] += weights[row] / (2 * ramp)
            repelled[second] += weights[row] / (2 * ramp)
