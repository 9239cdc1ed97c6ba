"""Swap descent on the interpolant's gradient, a compact block of the source at a time."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import run_tasks
from raykern.transport.smoothing import smoothest_order

ONE_BLOCK_UP_TO, BLOCK, ROUNDS = 1024, 256, 2  # a block costs the cube of its size


@dataclass(frozen=True)
class BlockSmoothing:
    """The coordinator's job: improve the pairing of X[i] with Y[i]. It returns Y's new order."""

    X: np.ndarray
    Y: np.ndarray
    seed: int

    def __call__(self, pool: Pool) -> np.ndarray:
        n, rng = len(self.X), np.random.default_rng(self.seed)
        order, whole = np.arange(n), n <= ONE_BLOCK_UP_TO
        bounds = block_bounds(n, n if whole else BLOCK)
        for turn in range(1 if whole else ROUNDS):
            (rows,) = split_together([self.X], bounds, rng)
            blocks = [rows[start:stop] for start, stop in pairwise(bounds)]

            def arguments(i: int, blocks: list = blocks) -> tuple:
                return self.X[blocks[i]], self.Y[order[blocks[i]]]

            stage = f"Smoothing, round {turn + 1}"
            for i, _, permutation in run_tasks(
                pool, smoothest_order, len(blocks), arguments, stage
            ):
                order[blocks[i]] = order[blocks[i]][permutation]
        return order
