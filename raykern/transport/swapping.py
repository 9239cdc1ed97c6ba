"""A matching that no swap of two partners improves, found on every core."""

from collections.abc import Iterator

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.parallel.progress import report
from raykern.parallel.threads import map_on_cores
from raykern.search.costs import costs_between, whole_matrix
from raykern.search.swaps import linear_swaps
from raykern.transport.normalising import Clouds

TILE = 128  # the costs of two tiles are 512 KB, and stay in cache


def swap_matching(
    clouds: Clouds, max_sweeps: int, rng: np.random.Generator, start: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """(indices, converged). A sweep lets every two tiles of rows meet, disjoint ones at once."""
    X, Y, n = clouds.X, clouds.Y, len(clouds.X)
    rows, partners = split_together([X, Y], block_bounds(n, 16), rng)
    partners = partners if start is None else start[rows]
    tiles = np.split(np.arange(n), block_bounds(n, TILE)[1:-1])
    changed_at = np.zeros(len(tiles), np.int64)

    def meet(pair: tuple[int, ...]) -> np.ndarray:
        places = np.concatenate([tiles[tile] for tile in pair])
        cost = whole_matrix(costs_between(clouds.kernel, X[rows[places]], Y[partners[places]]))
        permutation = linear_swaps(cost, 1e-13 * max(cost.max(), 1.0))
        partners[places] = partners[places[permutation]]
        return permutation != np.arange(len(places))

    for sweep in range(1, max_sweeps + 1):
        report(f"Swapping, sweep {sweep}")
        for pairs in _rounds(len(tiles)):
            due = [pair for pair in pairs if changed_at[list(pair)].max() >= sweep - 1]
            for pair, moved in zip(due, map_on_cores(meet, due)):
                if moved.any():
                    changed_at[list(pair)] = sweep
        if changed_at.max() < sweep:
            break
    return partners[np.argsort(rows)], bool(changed_at.max() < sweep)


def _rounds(count: int) -> Iterator[list[tuple[int, ...]]]:
    """In round r, tile a meets tile r − a (mod count), so every pair meets once."""
    for total in range(count):
        pairs = ((a, (total - a) % count) for a in range(count))
        yield [(a, b) if a < b else (a,) for a, b in pairs if a <= b]
