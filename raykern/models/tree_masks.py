"""Trees laid out so that a vector of rows takes every split at once, with no branch.

This is QuickScorer (Lucchese et al., 2015). A tree's leaves are bits, from left to right. A row
that would go right at a split closes the leaves on its left, whether it comes there or not, and
its own leaf is the first that stays open.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from raykern.kernels import lanes
from raykern.parallel.jit import jit, read_only

HALF = lanes.BYTES // 8  # rows of one vector; two share the loads of a split
MOST_LEAVES = 64  # the bits of a mask


class TreeMasks(NamedTuple):
    """Tree k has the splits from starts[k] to starts[k + 1], and one more leaf than splits."""

    starts: np.ndarray
    outputs: np.ndarray
    features: np.ndarray
    thresholds: np.ndarray
    masks: np.ndarray  # of the leaves on each split's left
    values: np.ndarray  # of the leaves

    def sums(self, rows: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """(n, outputs). No row's sum depends on the others."""
        totals, columns = np.tile(offset, (len(rows), 1)), np.zeros((rows.shape[1], 2 * HALF))
        _add_leaves(*self, read_only(rows, float), columns, np.empty(2 * HALF, np.uint64), totals)
        return totals


def tree_masks(
    roots: np.ndarray,
    outputs: np.ndarray,
    features: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
    values: np.ndarray,
) -> TreeMasks:
    """From the nodes of a `Forest`."""
    is_split, left = children != np.arange(len(children)), children.astype(np.int64)
    levels, nodes = [], roots
    while len(nodes := nodes[is_split[nodes]]):
        levels.append(nodes)
        nodes = np.append(left[nodes], left[nodes] + 1)
    sizes, firsts = np.ones((2, len(left)), np.int64)  # of the leaves below each node
    for nodes in reversed(levels):
        sizes[nodes] = sizes[left[nodes]] + sizes[left[nodes] + 1]
    if (most := sizes.max()) > MOST_LEAVES:
        raise ValueError(f"A tree has {most} leaves, and raykern takes at most {MOST_LEAVES}.")
    firsts[roots] = np.cumsum(sizes[roots]) - sizes[roots]
    for nodes in levels:
        firsts[left[nodes]] = firsts[nodes]
        firsts[left[nodes] + 1] = firsts[nodes] + sizes[left[nodes]]
    bits = firsts - np.repeat(firsts[roots], 2 * sizes[roots] - 1)
    masks = (2 ** sizes[left[is_split]].astype(np.uint64) - 1) << bits[is_split].astype(np.uint64)
    in_order = np.empty(sizes[roots].sum())
    in_order[firsts[~is_split]] = values[~is_split]
    starts = np.append(0, np.cumsum(sizes[roots] - 1)).astype(np.uint32)
    arrays = starts, outputs, features[is_split], thresholds[is_split], masks, in_order
    return TreeMasks(*map(read_only, arrays))


@jit()
def _add_leaves(
    starts: np.ndarray,
    outputs: np.ndarray,
    features: np.ndarray,
    thresholds: np.ndarray,
    masks: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    closed: np.ndarray,
    totals: np.ndarray,
) -> None:
    """`columns` (d, 2 HALF) and `closed` (2 HALF,) are scratch."""
    for first in range(0, len(rows), 2 * HALF):
        count = min(2 * HALF, len(rows) - first)
        for i in range(count):
            for k in range(len(columns)):
                columns[k, i] = rows[first + i, k]
        for tree in range(len(outputs)):
            if count == 1:
                bits = np.uint64(0)
                for split in range(starts[tree], starts[tree + 1]):
                    is_above = rows[first, features[split]] > thresholds[split]
                    bits |= masks[split] * np.uint64(is_above)
                closed[0] = bits
            else:
                low = high = lanes.zeros(closed)
                for split in range(starts[tree], starts[tree + 1]):
                    at, limit, mask = features[split] * 2 * HALF, thresholds[split], masks[split]
                    low = lanes.set_if_above(low, mask, lanes.load(columns, at), limit)
                    high = lanes.set_if_above(high, mask, lanes.load(columns, at + HALF), limit)
                lanes.store_before(closed, 0, HALF, low)
                lanes.store_before(closed, HALF, 2 * HALF, high)
            leaves, sums = values[starts[tree] + tree :], totals[first:, outputs[tree]]
            for i in range(count):
                sums[i] += leaves[trailing_zeros(~closed[i])]
