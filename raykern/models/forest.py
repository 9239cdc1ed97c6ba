"""Regression trees as flat arrays, and the compiled loop that sums them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from raykern.parallel.chunks import row_slices
from raykern.parallel.jit import jit, read_only
from raykern.parallel.threads import map_on_cores

LANES = 32  # rows that go down a tree side by side, so that none waits for its own last step
BLOCK_ROWS = 512  # of a thread


@dataclass(frozen=True)
class Forest:
    """x ↦ offset + the sum of its leaves' values, on the features [x, x @ projection].

    A row goes from node i to children[i], or to the next node if its features[i] is above
    thresholds[i]. A leaf is its own child, and has an infinite threshold.
    """

    offset: np.ndarray  # (outputs,)
    projection: np.ndarray  # (d, further features)
    roots: np.ndarray  # of each tree
    outputs: np.ndarray  # the one that each tree adds to
    features: np.ndarray
    thresholds: np.ndarray
    children: np.ndarray
    values: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """(n, outputs)."""
        if len(X) <= BLOCK_ROWS:
            return self._block(X)
        blocks = (X[rows] for rows in row_slices(len(X), 1, BLOCK_ROWS))
        return np.concatenate(map_on_cores(self._block, blocks))

    def _block(self, X: np.ndarray) -> np.ndarray:
        totals, rows = np.tile(self.offset, (len(X), 1)), with_projection(X, self.projection)
        nodes = self.roots, self.outputs, self.features, self.thresholds, self.children, self.values
        _add_leaves(read_only(rows, float), *map(read_only, nodes), totals)
        return totals

    @staticmethod
    def mean(forests: Sequence["Forest"]) -> "Forest":
        """Each keeps its own further features."""
        roots, features, children = [], [], []
        first_node, first_feature, width = 0, 0, len(forests[0].projection)
        for forest in forests:
            roots.append(forest.roots + first_node)
            children.append(forest.children + first_node)
            features.append(np.where(forest.features < width, 0, first_feature) + forest.features)
            first_node += len(forest.values)
            first_feature += forest.projection.shape[1]
        return Forest(
            np.mean([forest.offset for forest in forests], axis=0),
            np.hstack([forest.projection for forest in forests]),
            np.concatenate(roots),
            np.concatenate([forest.outputs for forest in forests]),
            np.concatenate(features).astype(np.uint32),
            np.concatenate([forest.thresholds for forest in forests]),
            np.concatenate(children),
            np.concatenate([forest.values for forest in forests]) / len(forests),
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"offset": self.offset, "projection": self.projection, "roots": self.roots}
        arrays |= {"outputs": self.outputs, "features": self.features, "values": self.values}
        return arrays | {"thresholds": self.thresholds, "children": self.children}


def with_projection(X: np.ndarray, projection: np.ndarray) -> np.ndarray:
    return np.hstack([X, X @ projection]) if projection.size else X


@jit()
def _add_leaves(
    rows: np.ndarray,
    roots: np.ndarray,
    outputs: np.ndarray,
    features: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
    values: np.ndarray,
    totals: np.ndarray,
) -> None:
    at = np.empty(LANES, np.uint32)
    for start in range(0, len(rows), LANES):
        block = rows[start : start + LANES]
        for tree in range(len(roots)):
            at[: len(block)], moved = roots[tree], True
            while moved:
                moved = False
                for i in range(len(block)):
                    node = at[i]
                    at[i] = children[node] + (block[i, features[node]] > thresholds[node])
                    moved |= at[i] != node
            for i in range(len(block)):
                totals[start + i, outputs[tree]] += values[at[i]]
