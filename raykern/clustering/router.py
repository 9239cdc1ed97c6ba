"""The tree that sends a point to the clusters that cover it.

A node's children are the cells of its centres under squared distance + price. A point's *distance*
to a cell is how far it lies beyond the cell's farthest face, over every level of the tree: zero
inside, and continuous. A cell covers the points whose distance is less than its halo's width.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from raykern.clustering.flat_tree import FlatTree, node_distances, walk
from raykern.clustering.kmeans import center_costs, cost_planes
from raykern.kernels.base import Kernel
from raykern.parallel.jit import read_only


@dataclass(frozen=True)
class Node:
    centers: np.ndarray  # (k, d)
    prices: np.ndarray  # (k,)
    widths: np.ndarray  # (k,) of the children's halos
    children: "tuple[Node | int, ...]"  # nodes, or cluster numbers
    kernel: Kernel | None = None  # whose discrepancy then stands for squared distance

    def per_cost(self) -> np.ndarray:
        """(k, k): the distance from the face between two cells, per unit of cost difference."""
        apart = cdist(self.centers, self.centers)
        return 0.5 / np.maximum(apart, 1e-9 * apart.max() + 1e-150)

    def costs(self, points: np.ndarray) -> np.ndarray:
        cost = center_costs(points, self.centers, self.kernel)
        cost += self.prices
        return cost

    def distances(self, points: np.ndarray, inherited: np.ndarray) -> np.ndarray:
        """(k, n) distances to the children, given those to this node. Exact up to each width."""
        return self.distances_at(self.costs(points), inherited)

    def distances_at(self, costs: np.ndarray, inherited: np.ndarray) -> np.ndarray:
        return node_distances(costs, self.per_cost(), inherited, self.widths)

    def face(self, points: np.ndarray, child: int) -> tuple[np.ndarray, np.ndarray]:
        """How far each point lies beyond the child's farthest face, and that face's normal."""
        cost, per_cost = self.costs(points), self.per_cost()[child]
        beyond = (cost[:, child, None] - cost) * per_cost
        normals = 2 * (self.centers - self.centers[child]) * per_cost[:, None]
        return beyond.max(axis=1), normals[beyond.argmax(axis=1)]


def by_label(labels: np.ndarray) -> np.ndarray:
    """The stable order of clusters' numbers. NumPy sorts 16 bits in linear time."""
    keys = labels.astype(np.uint16) if labels.max(initial=0) < 1 << 16 else labels
    return keys.argsort(kind="stable")


@dataclass(frozen=True)
class Cover:
    """Every pair of a point and a cluster that covers it, in the order of the clusters."""

    rows: np.ndarray
    clusters: np.ndarray
    depths: np.ndarray  # 1 − distance / width: 1 inside the cell, down to 0 where the halo ends

    def own(self) -> np.ndarray:
        """One pair for each point: that of its cell, or of the first if it lies on a border."""
        inside, none = np.flatnonzero(self.depths == 1), len(self.rows)
        first, own = np.full(self.rows.max(initial=0) + 1, none), np.zeros(none, bool)
        np.minimum.at(first, self.rows[inside], inside)
        own[first[first < none]] = True
        return own

    def runs(self) -> dict[int, slice]:
        """Where each cluster's pairs are."""
        changes = np.flatnonzero(self.clusters[1:] != self.clusters[:-1]) + 1
        bounds = [0, *changes.tolist(), len(self.clusters)]
        return {int(self.clusters[a]): slice(a, b) for a, b in pairwise(bounds) if a < b}

    def only(self, pairs: np.ndarray) -> "Cover":
        return Cover(self.rows[pairs], self.clusters[pairs], self.depths[pairs])


@dataclass(frozen=True)
class Router:
    root: Node | int
    n_clusters: int

    def cover(self, points: np.ndarray, inherited: np.ndarray | None = None) -> Cover:
        """If the root is a branch of a larger tree, the points have `inherited` distances to it."""
        distances = np.zeros(len(points)) if inherited is None else inherited
        if not isinstance(self.root, Node):
            return Cover(np.arange(len(points)), np.full(len(points), self.root), 1 - distances)
        rows, clusters, depths = walk(self._flat, points, distances)
        order = by_label(clusters)
        return Cover(rows[order], clusters[order], depths[order])

    @cached_property
    def _flat(self) -> FlatTree:
        """For squared distances. A router with a kernel gives only `labels`."""
        nodes, children = self._breadth_first()
        fanouts = np.array([0, *(len(node.children) for node in nodes)])
        slopes, offsets = map(np.concatenate, zip(*(cost_planes(node.centers) for node in nodes)))
        arrays = (
            np.cumsum(fanouts),
            children,
            slopes,
            offsets + np.concatenate([node.prices for node in nodes]),
            np.concatenate([node.widths for node in nodes]),
            np.concatenate([node.per_cost().ravel() for node in nodes]),
            np.cumsum(fanouts**2),
        )
        return FlatTree(*map(read_only, arrays))

    def labels(self, points: np.ndarray) -> np.ndarray:
        """The cluster whose cell holds each point."""
        labels, pending = np.empty(len(points), np.int64), [(self.root, np.arange(len(points)))]
        while pending:
            node, rows = pending.pop()
            if not isinstance(node, Node):
                labels[rows] = node
                continue
            taken = node.costs(points if len(rows) == len(points) else points[rows]).argmin(axis=1)
            pending += [(node.children[j], rows[taken == j]) for j in np.unique(taken)]
        return labels

    @cached_property
    def paths(self) -> dict[int, list[tuple[Node, int]]]:
        """For each cluster, the nodes above it, and the child taken at each."""
        paths, pending = {}, [(self.root, list[tuple[Node, int]]())]
        for node, path in pending:
            if isinstance(node, Node):
                pending += [(child, [*path, (node, j)]) for j, child in enumerate(node.children)]
            else:
                paths[node] = path
        return paths

    def depth_gradients(self, points: np.ndarray, cover: Cover) -> np.ndarray:
        """(pairs, d): zero inside a cell, and in its halo the inward normal over the width."""
        gradients = np.zeros((len(cover.rows), points.shape[1]))
        for cluster in np.unique(cover.clusters[cover.depths < 1]):
            pairs = np.flatnonzero((cover.clusters == cluster) & (cover.depths < 1))
            path = self.paths[cluster]
            beyond, normals = zip(*(node.face(points[cover.rows[pairs]], j) for node, j in path))
            farthest = np.array(normals)[np.argmax(beyond, axis=0), np.arange(len(pairs))]
            gradients[pairs] = -farthest / path[-1][0].widths[path[-1][1]]
        return gradients

    def _breadth_first(self) -> tuple[list[Node], np.ndarray]:
        """The nodes, and their children: each a node's position, or −1 − a cluster's number."""
        nodes = [self.root] if isinstance(self.root, Node) else []
        children = []
        for node in nodes:
            for child in node.children:
                children.append(len(nodes) if isinstance(child, Node) else -1 - child)
                if isinstance(child, Node):
                    nodes.append(child)
        return nodes, np.array(children, np.int64)

    def to_arrays(self) -> dict[str, np.ndarray]:
        nodes, children = self._breadth_first()
        arrays = {
            name: np.concatenate([getattr(node, name) for node in nodes] or [np.empty(0)])
            for name in ("centers", "prices", "widths")
        }
        fanouts = np.array([len(node.children) for node in nodes], np.int64)
        return {**arrays, "children": children, "fanouts": fanouts}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], kernel: Kernel | None = None) -> "Router":
        bounds, nodes = np.concatenate([[0], np.cumsum(arrays["fanouts"])]), dict[int, Node]()
        for position in reversed(range(len(bounds) - 1)):  # children come after their parent
            part = slice(bounds[position], bounds[position + 1])
            centers, prices, widths = (arrays[key][part] for key in ("centers", "prices", "widths"))
            children = tuple(nodes.get(at, -1 - at) for at in arrays["children"][part].tolist())
            nodes[position] = Node(centers, prices, widths, children, kernel)
        return Router(nodes.get(0, 0), max(int((arrays["children"] < 0).sum()), 1))

    def __reduce__(self) -> tuple:
        """Arrays are quicker to send than nodes, and a deep saved tree needs no recursion."""
        return Router.from_arrays, (self.to_arrays(), getattr(self.root, "kernel", None))
