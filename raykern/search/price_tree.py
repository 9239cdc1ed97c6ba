"""A k-d tree that finds the columns of least |x − yⱼ|² + priceⱼ, in few dimensions.

Prices slope steeply where the transport moves far, so a cell's least price would bound nothing.
Each cell with centre c keeps a plane under |yⱼ − c|² + priceⱼ instead. The planes stay valid while
prices only rise.
"""

from typing import NamedTuple

import numpy as np

from raykern.parallel.jit import inner_jit, jit
from raykern.search.kd_order import kd_order

LEAF = 16  # points, at most
STALE = 64  # visits to each point, which cost a few times as much as new planes
# For loops that allocate nothing, where counting references to the arrays would only cost time.
UNCOUNTED = {"_nrt": False, "fastmath": {"contract"}}


class PriceTree(NamedTuple):
    """Node 1 is the root, and node v has the children 2v and 2v + 1."""

    order: np.ndarray  # (m,) the column of each point
    points: np.ndarray  # (m, d)
    cells: np.ndarray  # (nodes, 3, d): the centre, the half widths and the plane's slopes
    heights: np.ndarray  # (nodes,) of the plane, at the centre
    visits: np.ndarray  # (1,) to points, since the planes were fitted


NO_TREE = PriceTree(
    np.empty(0, np.int64), np.empty((0, 0)), np.empty((0, 3, 0)), np.empty(0), np.zeros(1, np.int64)
)


def tree_pays(m: int, d: int) -> bool:
    """Whether a search beats a vectorised pass over all m points."""
    return m >= 128 * 4**d


def price_tree(Y: np.ndarray, prices: np.ndarray) -> PriceTree:
    depth = ((len(Y) - 1) // LEAF).bit_length()
    points = np.array(Y[order := kd_order(Y, depth)], float, order="C")
    cells, starts = np.zeros((2 << depth, 3, Y.shape[1])), np.arange(1 << depth) * len(Y) >> depth
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    while count := len(low):
        cells[count : 2 * count, 0] = centres = (low + high) / 2
        cells[count : 2 * count, 1] = np.maximum(high - centres, centres - low)
        low, high = np.minimum(low[:-1:2], low[1::2]), np.maximum(high[:-1:2], high[1::2])
    tree = PriceTree(order, points, cells, np.empty(len(cells)), np.zeros(1, np.int64))
    fit_planes(tree, np.array(prices, float))
    return tree


@jit(fastmath={"contract"})
def fit_planes(tree: PriceTree, prices: np.ndarray) -> None:
    """Any slope gives a true bound, and that of least squares on a few points gives a close one."""
    order, points, cells, heights, visits = tree
    (m, d), level = points.shape, 0
    system, terms = np.empty((d + 1, d + 2)), np.empty(d + 2)
    for node in range(1, len(heights)):
        level += node == 2 << level
        start, stop = (node - (1 << level)) * m >> level, (node + 1 - (1 << level)) * m >> level
        system[:] = 0.0
        for at in range(start, stop, (stop - start) // 24 + 1):
            terms[0], terms[d + 1] = 1.0, prices[order[at]] - prices[order[start]]
            for k in range(d):
                offset = points[at, k] - cells[node, 0, k]
                terms[k + 1] = offset / (cells[node, 1, k] + 1e-100)
                terms[d + 1] += offset * offset
            for row in range(d + 1):
                for column in range(d + 2):
                    system[row, column] += terms[row] * terms[column]
        _eliminate(system)
        for k in range(d):
            cells[node, 2, k] = system[k + 1, d + 1] / (cells[node, 1, k] + 1e-100)
        least = np.inf
        for at in range(start, stop):
            height = prices[order[at]]
            for k in range(d):
                offset = points[at, k] - cells[node, 0, k]
                height += offset * (offset - cells[node, 2, k])
            least = min(least, height)
        heights[node] = least
    visits[0] = 0


@inner_jit(error_model="numpy")
def _eliminate(system: np.ndarray) -> None:
    """Gauss and Jordan's method, with a small ridge. The last column becomes the solution."""
    size = len(system)
    for k in range(size):
        scale = 1 / (system[k, k] + 1e-6)
        for column in range(k + 1, size + 1):
            system[k, column] *= scale
            for row in range(size):
                if row != k:
                    system[row, column] -= system[row, k] * system[k, column]


@inner_jit(**UNCOUNTED)
def _bound(cells: np.ndarray, heights: np.ndarray, node: int, x: np.ndarray) -> float:
    total = heights[node]
    for k in range(len(x)):
        offset = x[k] - cells[node, 0, k]
        total += offset * offset - abs(cells[node, 2, k] - 2 * offset) * cells[node, 1, k]
    return total


@inner_jit(**UNCOUNTED)
def _value(tree: PriceTree, at: int, x: np.ndarray, prices: np.ndarray) -> float:
    total = prices[tree.order[at]]
    for k in range(len(x)):
        total += (x[k] - tree.points[at, k]) ** 2
    return total


@inner_jit(**UNCOUNTED)
def _is_among(positions: np.ndarray, count: int, at: int) -> bool:
    equal = 0
    for rank in range(count):
        equal += positions[rank] == at
    return equal > 0


@inner_jit(**UNCOUNTED)
def _insert(values: np.ndarray, positions: np.ndarray, rank: int, value: float, at: int) -> None:
    """In order, over the entry at `rank`."""
    while rank and values[rank - 1] > value:
        values[rank], positions[rank] = values[rank - 1], positions[rank - 1]
        rank -= 1
    values[rank], positions[rank] = value, at


@inner_jit(**UNCOUNTED)
def search(
    tree: PriceTree, x: np.ndarray, prices: np.ndarray, values: np.ndarray, positions: np.ndarray
) -> None:
    """The least values, in order, and the positions of their points in the tree.

    `positions` must hold distinct ones to start from. Those of a nearby x save most of the work.
    """
    order, _, cells, heights, visits = tree
    m, leaves, last = len(order), len(heights) // 2, len(values) - 1
    for rank in range(len(values)):
        known = np.int64(positions[rank])
        _insert(values, positions, rank, _value(tree, known, x, prices), known)
    depth = 0
    while leaves >> depth > 1:
        depth += 1
    node, trail = 1, 0  # a bit of the trail for each level: whether the sibling is yet to be seen
    while True:
        if node < leaves:
            left = _bound(cells, heights, 2 * node, x)
            right = _bound(cells, heights, 2 * node + 1, x)
            if min(left, right) < values[last]:
                node = 2 * node + (right < left)
                trail = 2 * trail + (max(left, right) < values[last])
                continue
        else:
            start, stop = (node - leaves) * m >> depth, (node + 1 - leaves) * m >> depth
            visits[0] += stop - start
            for at in range(start, stop):
                value = _value(tree, at, x, prices)
                if value < values[last] and not _is_among(positions, len(values), at):
                    _insert(values, positions, last, value, at)
        while trail and not (trail & 1 and _bound(cells, heights, node ^ 1, x) < values[last]):
            node, trail = node >> 1, trail >> 1
        if not trail:
            return
        node, trail = node ^ 1, trail ^ 1
