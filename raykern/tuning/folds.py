"""Held-out rows, and the rows to predict them from."""

from dataclasses import dataclass

import numpy as np

ON_CLUSTERS = ("rows", "groups")  # the scales that are not those of gaps
SPAN = 1500  # the rows of a cluster and its halo


@dataclass(frozen=True)
class Holdout:
    """Rows of a sample: `held` are predicted from `kept`, and if `singly` from each other too."""

    kept: np.ndarray
    held: np.ndarray
    weight: float = 1.0
    singly: bool = False


@dataclass(frozen=True)
class Fold:
    """Holdouts of one `scale`, which share a coarse level that is fitted without `removed`."""

    scale: str
    removed: np.ndarray
    holdouts: list[Holdout]
    weight: float = 1.0  # of its scale, in a comparison

    @property
    def is_gap(self) -> bool:
        return self.scale not in ON_CLUSTERS


@dataclass(frozen=True)
class Cluster:
    own: np.ndarray
    members: np.ndarray
    weight: float  # one over its chance to be drawn
