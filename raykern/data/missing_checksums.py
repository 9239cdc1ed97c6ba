"""A checksum of which rows lack a target, by which `refit` knows that they are the same.

It is their mask read as a binary number, the first row's digit first, modulo a prime. So it is zero
if none does, and that of consecutive runs of rows follows from each run's own.
"""

from collections.abc import Sequence

import numpy as np

_PRIME = 2**53 - 111  # the largest that every reader of JSON holds exactly


def missing_checksums(missing: np.ndarray) -> list[int]:
    """One for each column of the booleans (rows, targets)."""
    padding = -len(missing) % 8
    return [
        (int.from_bytes(np.packbits(lacks).tobytes()) >> padding) % _PRIME for lacks in missing.T
    ]


def followed_by(first: Sequence[int], then: Sequence[int], n_rows: int) -> list[int]:
    """The checksums of some rows, and after them `n_rows` others."""
    shift = pow(2, n_rows, _PRIME)
    return [(a * shift + b) % _PRIME for a, b in zip(first, then, strict=True)]
