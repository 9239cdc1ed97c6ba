"""Make room in a router for more clusters, and keep its depth logarithmic.

Rows that come in time order always crowd the newest cluster, so splitting it alone would grow a
chain. As in a scapegoat tree, a branch that would get too deep for its size is grown anew.
"""

import math
from dataclasses import replace

import numpy as np

from raykern.clustering.branches import grow_branch, with_leaves
from raykern.clustering.partition import SplitOptions
from raykern.clustering.router import Router


def greatest_depth(n_clusters: int) -> float:
    """Loose enough that a branch must grow by half or so between two regrowths."""
    return 2 + 1.5 * math.log2(n_clusters)


def branches_to_regrow(router: Router, crowded: list[int]) -> list[list[int]]:
    """The clusters of disjoint branches that hold the crowded ones. Most are a single cluster."""
    under: dict[int, list[int]] = {}
    for cluster, path in sorted(router.paths.items()):
        for node, _ in path:
            under.setdefault(id(node), []).append(cluster)

    def branch_of(cluster: int) -> list[int]:
        path = router.paths[cluster]
        for level, (node, _) in enumerate(path):
            if len(path) + 1 - level > greatest_depth(len(under[id(node)])):
                return under[id(node)]
        return [cluster]

    branches, taken = [], set[int]()
    for branch in sorted(map(branch_of, crowded), key=len, reverse=True):
        if branch[0] not in taken:  # two branches are disjoint, or the larger holds the other
            branches.append(branch)
            taken.update(branch)
    return branches


def regrow(
    router: Router,
    branch: list[int],
    points: np.ndarray,
    count: int,
    overlap: float,
    rng: np.random.Generator,
) -> Router:
    """The router with a branch's cell cut in `count`, given the distinct points that it holds.

    The branch's numbers are used again. No new halo reaches beyond the narrowest old one, since
    only so far is every row known.
    """
    paths = [router.paths[cluster] for cluster in branch]
    above = paths[0]
    for path in paths[1:]:
        above = [a for a, b in zip(above, path) if a[0] is b[0] and a[1] == b[1]]
    width = min(path[-1][0].widths[path[-1][1]] for path in paths) if above else np.inf
    distances = np.zeros(len(points))
    for node, j in above:
        distances = node.distances(points, distances)[j]
    new = grow_branch(points, distances, width, count, overlap, SplitOptions(), rng)
    if (added := new.n_clusters - len(branch)) <= 0:
        return router
    numbers = [*branch, *range(router.n_clusters, router.n_clusters + added)]
    grown = with_leaves(new.root, numbers.__getitem__)
    for node, j in reversed(above):
        grown = replace(node, children=(*node.children[:j], grown, *node.children[j + 1 :]))
    return Router(grown, router.n_clusters + added)
