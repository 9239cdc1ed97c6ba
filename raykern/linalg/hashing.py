"""Random numbers that are a function of a position, so that any process finds the same ones."""

import numpy as np
from scipy.special import ndtri

from raykern.data.repeats import GOLDEN_GAMMA, splitmix


def normals_at(seed: list[int], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These rows and columns of the seed's endless matrix of independent standard normals."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    streams = splitmix(key + GOLDEN_GAMMA * rows.astype(np.uint64))
    bits = splitmix(streams[:, None] + GOLDEN_GAMMA * columns.astype(np.uint64))
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)
