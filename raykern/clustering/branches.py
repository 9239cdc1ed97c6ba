"""A router in parts: a trunk that a sample decides, and a branch in each of the trunk's cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from raykern.clustering.balance import split_evenly
from raykern.clustering.partition import Cell, Grower, SplitOptions
from raykern.clustering.router import Node, Router

TRUNK_ROWS = 512  # for each branch, at most: they size it to 4%, and more only take longer


@dataclass(frozen=True)
class Branch:
    root: Node | int
    width: float  # of the halo of its cell in the trunk

    @property
    def clusters(self) -> list[int]:
        return list(_leaves(self.root))


def _leaves(node: Node | int) -> Iterator[int]:
    if isinstance(node, Node):
        for child in node.children:
            yield from _leaves(child)
    else:
        yield node


def with_leaves(node: Node | int, leaf: Callable[[int], Node | int]) -> Node | int:
    """The tree with `leaf(number)` in place of each cluster."""
    if isinstance(node, Node):
        return replace(node, children=tuple(with_leaves(child, leaf) for child in node.children))
    return leaf(node)


def grow_branch(
    points: np.ndarray,
    distances: np.ndarray,
    width: float,
    count: int,
    overlap: float,
    options: SplitOptions,
    rng: np.random.Generator,
) -> Router:
    """Cut a cell in `count` clusters or fewer, given distinct points and distances to it."""
    own = np.flatnonzero(distances == 0)
    halo = np.flatnonzero((distances > 0) & (distances < width))
    if (count := min(count, len(own))) < 2:
        return Router(0, 1)
    grower = Grower(points, split_evenly(len(own), count), overlap, options)
    cell = Cell(range(count), own, halo, distances[halo], width, rng)
    return Router(grower.grow(cell)[0], count)


def graft(trunk: Router, branches: Sequence[Router]) -> Router:
    """The trunk with a branch for each cell. Clusters are numbered on from branch to branch."""
    starts = [0, *accumulate(branch.n_clusters for branch in branches)]

    def renumbered(cell: int) -> Node | int:
        return with_leaves(branches[cell].root, lambda cluster: starts[cell] + cluster)

    return Router(with_leaves(trunk.root, renumbered), starts[-1])


def branches_of(trunk: Router, whole: Router) -> dict[int, Branch]:
    """By the trunk's cells, what was grafted there. Where nothing was, it is a single cluster."""
    branches, pending = {}, [(trunk.root, Branch(whole.root, np.inf))]
    for part, branch in pending:
        if isinstance(part, Node):
            assert isinstance(branch.root, Node)
            pending += zip(part.children, map(Branch, branch.root.children, branch.root.widths))
        else:
            branches[part] = branch
    return branches
