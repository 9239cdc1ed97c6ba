"""Random numbers that are a function of a position, so that any process finds the same ones."""

import numpy as np
from scipy.special import ndtri

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def normals_at(seed: list[int], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These rows and columns of the seed's endless matrix of independent standard normals."""
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    streams = _mixed(key + _GOLDEN * rows.astype(np.uint64))
    bits = _mixed(streams[:, None] + _GOLDEN * columns.astype(np.uint64))
    return ndtri(((bits >> np.uint64(12)) + 0.5) / 2**52)


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
