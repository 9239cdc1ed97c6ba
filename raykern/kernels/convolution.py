"""Rectified responses of images to filters, pooled over a coarse grid, in one compiled loop."""

from typing import Any

import numpy as np

from raykern.kernels import lanes
from raykern.parallel.jit import inner_jit, jit, read_only

BANK = lanes.BYTES // 4  # filters in one vector
_ABREAST = 4  # positions whose sums are independent, and so overlap in the processor


def pooled_responses(
    images: np.ndarray, filters: np.ndarray, bias: np.ndarray, grid: tuple[int, ...]
) -> np.ndarray:
    """Of images (n, h, w, c) to filters (p, p, c, k) with a bias (k,), for k a multiple of BANK.

    The result is (n, k / BANK, *grid, 2, BANK): each cell's mean positive and negative part. An
    image's border is repeated outwards.
    """
    (n, h, w, _), (p, _, c, k) = images.shape, filters.shape
    margins = (0, 0), (p // 2, p // 2), (p // 2, p // 2 + -w % _ABREAST), (0, 0)
    padded = np.pad(images.astype(np.float32, copy=False), margins, "edge")
    banks = filters.reshape(p, p * c, k // BANK, BANK).transpose(2, 0, 1, 3)
    inputs = padded.reshape(n, h + p - 1, -1), banks, bias, tents(h, grid[0]), tents(w, grid[1])
    out = np.zeros((n, k // BANK, *grid, 2, BANK), np.float32)
    row = np.empty((w + _ABREAST, BANK), np.float32)
    _pool(*(read_only(array, np.float32) for array in inputs), c, row, out)
    return out


def tents(size: int, count: int) -> np.ndarray:
    """Each cell's weights on the positions, (count, size). They end at its neighbours' middles."""
    places = (np.arange(size) + 0.5) * count / size - 0.5
    weights = np.maximum(1 - np.abs(places - np.arange(count)[:, None]), 0)
    return weights / weights.sum(axis=1, keepdims=True)


@jit()
def _pool(
    images: np.ndarray,
    banks: np.ndarray,
    bias: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    channels: int,
    row: np.ndarray,
    out: np.ndarray,
) -> None:
    """`row` is scratch, for the responses along one line of an image."""
    (n_banks, p, taps, _), (n_down, h), (n_across, w) = banks.shape, down.shape, across.shape
    for i in range(len(images)):
        for bank in range(n_banks):
            for y in range(h):
                for x in range(0, w, _ABREAST):
                    a = b = c = d = lanes.load(bias, bank * BANK)
                    for dy in range(p):
                        line = images[i, y + dy, x * channels :]
                        for tap in range(taps):
                            weights = lanes.load(banks, ((bank * p + dy) * taps + tap) * BANK)
                            a = a + weights * line[tap]
                            b = b + weights * line[tap + channels]
                            c = c + weights * line[tap + 2 * channels]
                            d = d + weights * line[tap + 3 * channels]
                    lanes.store_before(row, x * BANK, row.size, a)
                    lanes.store_before(row, (x + 1) * BANK, row.size, b)
                    lanes.store_before(row, (x + 2) * BANK, row.size, c)
                    lanes.store_before(row, (x + 3) * BANK, row.size, d)
                for gx in range(n_across):
                    positive = negative = lanes.zeros(row)
                    first = max((2 * gx - 1) * w // (2 * n_across), 0)
                    for x in range(first, min((2 * gx + 3) * w // (2 * n_across) + 1, w)):
                        response = lanes.load(row, x * BANK)
                        below = lanes.at_most(response, 0)
                        positive = positive + (response - below) * across[gx, x]
                        negative = negative - below * across[gx, x]
                    for gy in range(n_down):
                        share = down[gy, y]
                        if share > 0:
                            at = (((i * n_banks + bank) * n_down + gy) * n_across + gx) * 2 * BANK
                            _add(out, at, positive * share)
                            _add(out, at + BANK, negative * share)


@inner_jit()
def _add(array: np.ndarray, at: int, values: Any) -> None:
    lanes.store_before(array, at, array.size, lanes.load(array, at) + values)
