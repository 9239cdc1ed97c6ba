"""Regression trees as flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.models.tree_masks import TreeMasks, tree_masks
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

BLOCK_ROWS = 2048  # of a thread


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
        masks = self._masks

        def block(rows: np.ndarray) -> np.ndarray:
            return masks.sums(with_projection(rows, self.projection), self.offset)

        if len(X) <= BLOCK_ROWS:
            return block(X)
        blocks = (X[rows] for rows in row_slices(len(X), 1, BLOCK_ROWS))
        return np.concatenate(map_on_cores(block, blocks))

    @cached_property
    def _masks(self) -> TreeMasks:
        nodes = self.features, self.thresholds, self.children, self.values
        return tree_masks(self.roots, self.outputs, *nodes)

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
