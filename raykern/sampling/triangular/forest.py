"""Trees whose leaves hold rows with one distribution of the targets.

The targets are features of a kernel on a column's values, so a split's gain is the maximum mean
discrepancy between its sides, as in Ćevid and others' distributional random forests. A node is
split only if that gain is well beyond chance, so leaves stay large where there is nothing to learn.
"""

from dataclasses import dataclass

import numpy as np

from raykern.parallel.jit import inner_jit, jit, read_only
from raykern.sampling.triangular.marginals import N_BINS

# Smaller leaves, or a lower bar, make samples lie nearer to the training rows than to others.
LEAST_LEAF = 8
SIGNIFICANCE = 4.0  # standard deviations of the gain of a split at random
GROWN_SHARE, MOST_GROWN = 0.7, 32_768  # of the rows, for each tree


@dataclass(frozen=True)
class Forest:
    """Tree t has its root at node t. A node's children are neighbours."""

    features: np.ndarray  # (nodes,): what each splits, or −1 for a leaf
    children: np.ndarray  # (nodes,): the first child
    masks: np.ndarray  # (nodes, N_BINS / 8): a bit for each bin, set if it goes to the second

    def leaves(self, bins: np.ndarray, trees: np.ndarray) -> np.ndarray:
        """The node at which each row of bins (n, features) ends, in its own tree."""
        arrays = self.features, self.children, self.masks
        return _descend(*map(read_only, arrays), read_only(bins, np.uint8), trees.astype(np.int64))


def grown_forest(
    bins: np.ndarray,
    is_nominal: np.ndarray,
    targets: np.ndarray,
    n_trees: int,
    rng: np.random.Generator,
) -> Forest:
    """From bins (n, features), whose order means nothing where `is_nominal`, and targets (n, k)."""
    size = min(int(np.ceil(GROWN_SHARE * len(bins))), MOST_GROWN)
    rows = np.concatenate([rng.permutation(len(bins))[:size] for _ in range(n_trees)])
    room = n_trees * (2 * size // LEAST_LEAF + 1)
    features, children = np.full(room, -1), np.zeros(room, np.int64)
    goes_right = np.zeros((room, N_BINS), np.bool_)
    spans = np.zeros((room, 2), np.int64)
    spans[:n_trees] = size * (np.arange(n_trees)[:, None] + [0, 1])
    data = read_only(bins.T, np.uint8), read_only(is_nominal, np.bool_), read_only(targets, float)
    count = _grow(*data, rows, spans, n_trees, features, children, goes_right)
    masks = np.packbits(goes_right[:count], axis=1, bitorder="little")
    return Forest(features[:count].copy(), children[:count].copy(), masks)


@jit(fastmath=True)
def _grow(
    bins: np.ndarray,
    is_nominal: np.ndarray,
    targets: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    count: int,
    features: np.ndarray,
    children: np.ndarray,
    goes_right: np.ndarray,
) -> int:
    """Split the nodes breadth first. Node i holds rows[spans[i, 0] : spans[i, 1]]."""
    width, node = targets.shape[1], -1
    centred, sums = np.empty((spans[0, 1], width)), np.zeros((N_BINS, width + 1))
    order, keys, left = np.empty(N_BINS, np.int64), np.empty(N_BINS), np.empty(width)
    while (node := node + 1) < count:
        start, stop = spans[node, 0], spans[node, 1]
        if stop - start < 2 * LEAST_LEAF:
            continue
        node_rows = rows[start:stop]
        unit, freedom, leading = _centre(targets, node_rows, centred)
        best = unit * (freedom + SIGNIFICANCE * np.sqrt(2 * freedom))
        for f in range(len(bins) if unit else 0):
            used = _sum_by_bin(bins[f], node_rows, centred, sums, order)
            if is_nominal[f]:
                _sort_by_mean(sums, order, used, leading, keys)
            gain, cut = _best_cut(sums, order, used, len(node_rows), left)
            if is_nominal[f]:  # the best of L levels' subsets gains 2/π of L − 1 by chance
                gain -= unit * 0.64 * (used - 2)
            if gain > best:
                best, features[node] = gain, f
                border = (order[cut] + order[cut + 1]) // 2
                for b in range(N_BINS):
                    goes_right[node, b] = b > border and not is_nominal[f]
                for i in range(used):
                    goes_right[node, order[i]] = i > cut
        if features[node] >= 0:
            middle = start + _partition(node_rows, bins[features[node]], goes_right[node])
            spans[count, 0], spans[count, 1] = start, middle
            spans[count + 1, 0], spans[count + 1, 1] = middle, stop
            children[node], count = count, count + 2
    return count


@inner_jit(fastmath=True)
def _centre(targets: np.ndarray, rows: np.ndarray, centred: np.ndarray) -> tuple[float, float, int]:
    """By chance a gain is about `unit` χ² with `freedom` degrees. Also the widest target."""
    total, squares, widest, leading = 0.0, 0.0, 0.0, 0
    for k in range(targets.shape[1]):
        mean, variance = 0.0, 0.0
        for row in rows:
            mean += targets[row, k] / len(rows)
        for i in range(len(rows)):
            centred[i, k] = targets[rows[i], k] - mean
            variance += centred[i, k] ** 2 / len(rows)
        total, squares = total + variance, squares + variance**2
        if variance > widest:
            widest, leading = variance, k
    return (squares / total, total**2 / squares, leading) if total > 1e-14 else (0.0, 1.0, 0)


@inner_jit(fastmath=True)
def _sum_by_bin(
    bins: np.ndarray, rows: np.ndarray, centred: np.ndarray, sums: np.ndarray, order: np.ndarray
) -> int:
    """Each bin's sums and then its count. `order` lists the bins in use, which are counted."""
    width, used, first, last = centred.shape[1], 0, N_BINS, 0
    for row in rows:
        first, last = min(first, int(bins[row])), max(last, int(bins[row]))
    for b in range(first, last + 1):
        sums[b, width] = 0
    for i in range(len(rows)):
        b = bins[rows[i]]
        is_old = sums[b, width] > 0
        for k in range(width):
            sums[b, k] = centred[i, k] + (sums[b, k] if is_old else 0.0)
        sums[b, width] += 1
    for b in range(first, last + 1):
        order[used] = b
        used += sums[b, width] > 0
    return used


@inner_jit()
def _sort_by_mean(
    sums: np.ndarray, order: np.ndarray, used: int, target: int, keys: np.ndarray
) -> None:
    for i in range(used):
        b, place = order[i], i
        key = sums[b, target] / sums[b, -1]
        while place and keys[place - 1] > key:
            keys[place], order[place], place = keys[place - 1], order[place - 1], place - 1
        keys[place], order[place] = key, b


@inner_jit(fastmath=True)
def _best_cut(
    sums: np.ndarray, order: np.ndarray, used: int, n: int, left: np.ndarray
) -> tuple[float, int]:
    """The most that a cut takes off the sum of squares, and the last bin on its left."""
    best, cut, count = -1.0, 0, 0.0
    for i in range(used - 1):
        square, count = 0.0, count + sums[order[i], -1]
        for k in range(len(left)):
            left[k] = sums[order[i], k] + (left[k] if i else 0.0)
            square += left[k] ** 2
        if min(count, n - count) >= LEAST_LEAF and square * n > best * count * (n - count):
            best, cut = square * n / (count * (n - count)), i
    return best, cut


@inner_jit()
def _partition(rows: np.ndarray, bins: np.ndarray, goes_right: np.ndarray) -> int:
    count = 0
    for i in range(len(rows)):
        if not goes_right[bins[rows[i]]]:
            rows[i], rows[count], count = rows[count], rows[i], count + 1
    return count


@jit()
def _descend(
    features: np.ndarray,
    children: np.ndarray,
    masks: np.ndarray,
    bins: np.ndarray,
    nodes: np.ndarray,
) -> np.ndarray:
    for i in range(len(nodes)):
        node = nodes[i]
        while features[node] >= 0:
            b = np.int64(bins[i, features[node]])
            node = children[node] + (masks[node, b >> 3] >> (b & 7) & 1)
        nodes[i] = node
    return nodes
