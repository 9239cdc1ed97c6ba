"""The network simplex method for transport on a list of allowed pairs, from any feasible plan.

Row i is node i, column j is node n + j, and a plan's pairs form a forest under one more node, the
root. A pivot sends mass round the cycle that a new pair closes, until another pair is empty.

Potentials are not kept up to date, since that is most of the usual method's work. Old ones choose
the pairs to try, and the walk round a pair's cycle finds what it really gains.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from raykern.parallel.jit import inner_jit, jit

GROUP = 4  # consecutive pairs, of which a sweep tries the best; with 16 it took half as long again
NODES_PER_TRY = 12  # potentials are summed again when the tries have cost a few times as much
ROUNDING = 1e-15  # of the costs that were summed round a cycle


class Pairs(NamedTuple):
    """A number for each of some pairs: its cost, or its mass."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def as_pairs(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Pairs:
    """Copies of the one type that the loops are compiled for."""
    return Pairs(np.array(rows, np.int32), np.array(columns, np.int32), np.array(values, float))


def within(pairs: Pairs, n: int, m: int) -> Pairs:
    """Those among the first n rows and m columns, which leaves out any slack's."""
    kept = (pairs.rows < n) & (pairs.columns < m)
    return Pairs(*(each[kept] for each in pairs))


def joined(parts: Iterable[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*parts)))


class Forest(NamedTuple):
    """For each node, the pair that joins it to its parent. Only rows hang from the root, by empty
    pairs. Every empty pair leads upwards, which rules out cycling (Cunningham, 1976)."""

    parents: np.ndarray
    sizes: np.ndarray  # of the subtree
    # Its potential less its parent's: the cost for a row, and minus that for a column.
    rises: np.ndarray
    masses: np.ndarray
    n_rows: int

    def plan(self) -> Pairs:
        nodes = np.flatnonzero(self.masses > 0)
        ends = nodes, self.parents[nodes]
        return as_pairs(np.minimum(*ends), np.maximum(*ends) - self.n_rows, self.masses[nodes])


def plant(plan: Pairs, costs: np.ndarray, potentials: np.ndarray, n_columns: int) -> Forest:
    """The forest of a plan that gives mass to every row and column. Its cycles are cancelled, at
    no cost. Each tree starts from the given potential of one of its rows."""
    count = len(potentials) + n_columns + 1
    links = np.full(count, -1, np.int32), np.ones(count, np.int32)
    forest = Forest(*links, np.zeros(count), np.zeros(count), len(potentials))
    _plant(forest, as_pairs(*plan), np.array(costs, float), np.array(potentials, float))
    return forest


def optimise(forest: Forest, allowed: Pairs, least: float, anchor: int) -> tuple[np.ndarray, int]:
    """Pivot until no pair gains more than `least`. Returns the potentials, in which that of the
    row `anchor` is about zero, and the number of pivots."""
    potentials, total = np.zeros(len(forest.parents)), 0
    marks, path = np.empty(len(potentials), np.bool_), np.empty(len(potentials), np.int32)
    while True:  # in Python, so that Ctrl-C is heard
        count, is_done = _sweeps(forest, allowed, least, anchor, potentials, marks, path)
        total += count
        if is_done:
            return potentials[:-1], total


@jit()
def _plant(forest: Forest, plan: Pairs, costs: np.ndarray, potentials: np.ndarray) -> None:
    """A breadth-first search, and then a pivot for each pair that it did not need."""
    parents, sizes, rises, masses, n = forest
    root, count = len(parents) - 1, len(costs)
    first, following = np.full(root, -1), np.full(2 * count, -1)  # lists of the ends at each node
    for end in range(2 * count):
        node = n + plan.columns[end >> 1] if end & 1 else plan.rows[end >> 1]
        first[node], following[end] = end, first[node]
    queue, is_spare, done, reached = np.full(root, 0), np.full(count, 1), 0, 0
    for top in range(n):
        if parents[top] < 0:
            parents[top], rises[top], queue[reached] = root, potentials[top], top
            reached += 1
        while done < reached:
            node, end = queue[done], first[queue[done]]
            while end >= 0:
                pair = end >> 1
                other = plan.rows[pair] if end & 1 else n + plan.columns[pair]
                if parents[other] < 0:
                    parents[other], masses[other], is_spare[pair] = node, plan.values[pair], 0
                    rises[other], queue[reached] = costs[pair] if end & 1 else -costs[pair], other
                    reached += 1
                end = following[end]
            done += 1
    for at in range(reached - 1, -1, -1):
        sizes[parents[queue[at]]] += sizes[queue[at]]
    for pair in range(count):
        if is_spare[pair]:
            tail, head = np.int64(plan.rows[pair]), n + plan.columns[pair]
            apex, price, _ = _cycle(forest, tail, head)
            if price <= costs[pair]:
                tail, head = head, tail
            _pivot(forest, tail, head, apex, costs[pair], plan.values[pair])


@jit()
def _sweeps(
    forest: Forest,
    allowed: Pairs,
    least: float,
    anchor: int,
    potentials: np.ndarray,
    marks: np.ndarray,
    path: np.ndarray,
) -> tuple[int, bool]:
    """A few passes over the pairs: the number of pivots, and whether the last pass made none."""
    (rows, columns, costs), n, total = allowed, forest.n_rows, 0
    for _ in range(16):
        potentials[-1] -= potentials[anchor]  # or a far root would cost the others their digits
        _sum_rises(forest, potentials, marks, path)
        before, tries = total, 0
        for start in range(0, len(costs), GROUP):
            best, most = -1, least
            for pair in range(start, min(start + GROUP, len(costs))):
                gain = potentials[np.uint32(rows[pair])] - potentials[np.uint32(n + columns[pair])]
                if gain - costs[pair] > most:
                    best, most = pair, gain - costs[pair]
            if best >= 0:
                tail, head = np.int64(rows[best]), n + columns[best]
                apex, price, summed = _cycle(forest, tail, head)
                if price - costs[best] > least + ROUNDING * summed:
                    _pivot(forest, tail, head, apex, costs[best], 0.0)
                    total += 1
                tries += 1
                if tries % (len(marks) // NODES_PER_TRY + 64) == 0:
                    _sum_rises(forest, potentials, marks, path)
        if total == before and abs(potentials[anchor]) <= 1:
            return total, True
    return total, total == before


@inner_jit()
def _sum_rises(forest: Forest, potentials: np.ndarray, marks: np.ndarray, path: np.ndarray) -> None:
    parents, _, rises, _, _ = forest
    marks[:] = False
    marks[-1] = True
    for start in range(len(parents)):
        node, length = start, 0
        while not marks[node]:
            path[length], node, length = node, parents[node], length + 1
        for at in range(length - 1, -1, -1):
            node = path[at]
            potentials[node], marks[node] = potentials[parents[node]] + rises[node], True


@inner_jit()
def _cycle(forest: Forest, tail: int, head: int) -> tuple[np.int64, float, float]:
    """The nearest common ancestor, the difference of the potentials, and its terms' size."""
    parents, sizes, rises, _, _ = forest
    a, b, difference, summed = np.uint32(tail), np.uint32(head), 0.0, 0.0
    while a != b:
        if sizes[a] < sizes[b]:
            rise, a = rises[a], np.uint32(parents[a])
        else:
            rise, b = -rises[b], np.uint32(parents[b])
        difference, summed = difference + rise, summed + abs(rise)
    return np.int64(a), difference, summed


@inner_jit()
def _pivot(forest: Forest, tail: int, head: int, apex: int, cost: float, held: float) -> None:
    """Send mass from `tail` to `head`, whose pair has this cost and holds some already, and back
    through the apex. Of the pairs that empty, the last on the way from the apex leaves."""
    parents, sizes, rises, masses, n = forest
    step, leaving, inner, outer = held if tail >= n else np.inf, -1, tail, head
    node = tail
    while node != apex:
        if node < n and masses[node] < step:
            step, leaving = masses[node], node
        node = parents[node]
    node = head
    while node != apex:
        if node >= n and masses[node] <= step:
            step, leaving, inner, outer = masses[node], node, head, tail
        node = parents[node]
    moved = sizes[leaving] if leaving >= 0 else 0
    change = step if outer == head else -step  # at a row, on the outer side
    node = outer
    while node != apex:
        masses[node] += change if node < n else -change
        sizes[node] += moved
        node = parents[node]
    # The subtree under the pair that leaves now hangs by the new one, so its stem turns over.
    node, is_stem = inner, leaving >= 0
    link = outer, moved, cost if inner < n else -cost, held + (step if tail < n else -step)
    while node != apex:
        parent, mass = parents[node], masses[node] - (change if node < n else -change)
        if is_stem:
            turned = node, moved - sizes[node], -rises[node], mass
            parents[node], sizes[node], rises[node], masses[node] = link
            link, is_stem = turned, node != leaving
        else:
            sizes[node], masses[node] = sizes[node] - moved, mass
        node = parent
