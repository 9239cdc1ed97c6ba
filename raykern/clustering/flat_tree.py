"""The router's tree in flat arrays, and the compiled loops that walk it."""

from typing import NamedTuple

import numpy as np

from raykern.parallel.jit import inner_jit, jit, read_only

SUMS_IN_ANY_ORDER = {"contract", "nnan", "nsz", "reassoc"}


class FlatTree(NamedTuple):
    """Node i has the children from starts[i] to starts[i + 1]. The root is node 0."""

    starts: np.ndarray
    children: np.ndarray  # a node's position, or −1 − a cluster's number
    slopes: np.ndarray  # (children, d); a child's cost at x is slopes · x + offsets
    offsets: np.ndarray
    widths: np.ndarray
    per_cost: np.ndarray  # each node's `Node.per_cost`, flattened, from per_cost_starts[i] on
    per_cost_starts: np.ndarray


def walk(
    tree: FlatTree, points: np.ndarray, inherited: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, cluster and depth of every pair of a `Cover`, in the order of the rows."""
    inputs = read_only(points, float), read_only(inherited, float)
    pending, scratch = np.empty(len(tree.starts), np.int64), np.empty((3, len(tree.children)))
    room = 3 * len(points) + 32  # which the default halos seldom outgrow
    while True:
        rows, clusters, depths = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
        count = _walk(*tree, *inputs, pending, scratch, rows, clusters, depths)
        if count <= room:
            return rows[:count], clusters[:count], depths[:count]
        room = count


@jit(fastmath=SUMS_IN_ANY_ORDER)
def _walk(
    starts: np.ndarray,
    children: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    widths: np.ndarray,
    per_cost: np.ndarray,
    per_cost_starts: np.ndarray,
    points: np.ndarray,
    inherited: np.ndarray,
    pending: np.ndarray,
    scratch: np.ndarray,
    rows: np.ndarray,
    clusters: np.ndarray,
    depths: np.ndarray,
) -> int:
    """Depth first. It counts all the pairs, and writes as many as there is room for."""
    pending_distances, cost, distances, count = scratch[0], scratch[1], scratch[2], 0
    for row in range(len(points)):
        pending[0], pending_distances[0], n_pending = 0, inherited[row], 1
        while n_pending:
            n_pending -= 1
            node = pending[n_pending]
            first, k = starts[node], starts[node + 1] - starts[node]
            for j in range(k):
                total = offsets[first + j]
                for column in range(points.shape[1]):
                    total += slopes[first + j, column] * points[row, column]
                cost[j] = total
            table, distance = per_cost[per_cost_starts[node] :], pending_distances[n_pending]
            _child_distances(cost[:k], table, distance, widths[first:], distances)
            for j in range(k):
                child, width = children[first + j], widths[first + j]
                if distances[j] < width and child >= 0:
                    pending[n_pending], pending_distances[n_pending] = child, distances[j]
                    n_pending += 1
                elif distances[j] < width:
                    if count < len(rows):
                        rows[count], clusters[count] = row, -1 - child
                        depths[count] = 1 - distances[j] / width
                    count += 1
    return count


def node_distances(
    costs: np.ndarray, per_cost: np.ndarray, inherited: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """(k, n) distances to a node's children, from the points' costs (n, k) and distances to it."""
    distances, scratch = np.empty(costs.shape[::-1]), np.empty(costs.shape[1])
    inputs = (read_only(array, float) for array in (per_cost.ravel(), inherited, widths))
    _node_distances(np.require(costs, float, ["C", "W"]), *inputs, scratch, distances)
    return distances


@jit()
def _node_distances(
    costs: np.ndarray,
    per_cost: np.ndarray,
    inherited: np.ndarray,
    widths: np.ndarray,
    scratch: np.ndarray,
    distances: np.ndarray,
) -> None:
    for row in range(len(costs)):
        _child_distances(costs[row], per_cost, inherited[row], widths, scratch)
        for j in range(len(distances)):
            distances[j, row] = scratch[j]


@inner_jit(fastmath={"nnan", "nsz"})
def _child_distances(
    cost: np.ndarray,
    per_cost: np.ndarray,
    inherited: float,
    widths: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Of one point. The face with the point's own cell rules out most of the others at once."""
    k, own = len(cost), 0
    for j in range(k):
        if cost[j] < cost[own]:
            own = j
    for j in range(k):
        distance = max(inherited, (cost[j] - cost[own]) * per_cost[own * k + j])
        if distance < widths[j]:
            for i in range(k):
                distance = max(distance, (cost[j] - cost[i]) * per_cost[j * k + i])
        distances[j] = distance
