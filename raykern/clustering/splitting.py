"""Cut clouds into compact blocks of equal size, differently each time."""

from itertools import pairwise

import numpy as np

from raykern.clustering.balance import split_evenly
from raykern.parallel.jit import jit, read_only

TASK_ROWS = 16_384


def block_bounds(n: int, size: int) -> np.ndarray:
    """Where blocks of at most `size` rows, differing by at most one, start and end."""
    return np.concatenate([[0], np.cumsum(split_evenly(n, -(-n // size)))])


def grouped_in_tasks(blocks: list[np.ndarray], size: int, n_workers: int) -> list[list[np.ndarray]]:
    """Consecutive blocks of `size` rows: four tasks or more a worker, of TASK_ROWS at most."""
    per_task = max(1, min(len(blocks) // (4 * n_workers), TASK_ROWS // size))
    return [blocks[start:stop] for start, stop in pairwise(block_bounds(len(blocks), per_task))]


def split_together(
    clouds: list[np.ndarray], bounds: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """An order of each cloud's rows, in which the runs between `bounds` are paired clusters.

    Each step cuts all the clouds across one direction, at the same rank.
    """
    clouds = list(map(read_only, clouds))
    orders = [np.arange(len(cloud)) for cloud in clouds]
    pending = [(0, len(bounds) - 1)]
    while pending:
        first, last = pending.pop()
        if last - first < 2:
            continue
        middle = first + round((last - first) * rng.uniform(0.35, 0.65))
        runs = [order[bounds[first] : bounds[last]] for order in orders]
        picks = rng.integers(len(runs[0]), size=48)
        direction = _wide_direction([cloud[run[picks]] for cloud, run in zip(clouds, runs)], rng)
        for cloud, run in zip(clouds, runs):
            _project(cloud, run, direction, heights := np.empty(len(run)))
            run[:] = run[np.argpartition(heights, bounds[middle] - bounds[first])]
        pending += [(first, middle), (middle, last)]
    return orders


def _wide_direction(samples: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """A random direction that leans toward those in which the samples spread."""
    rows = np.concatenate([sample - sample.mean(axis=0) for sample in samples])
    return rows.T @ (rows @ (rows.T @ rng.standard_normal(len(rows))))


@jit(fastmath=True)
def _project(cloud: np.ndarray, rows: np.ndarray, direction: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(rows)):
        total = 0.0
        for k in range(len(direction)):
            total += cloud[rows[i], k] * direction[k]
        out[i] = total
