"""A replica's own copy of a small model. A call to a worker costs more than a few rows do."""

import numpy as np
import ray

from raykern.multiscale.direct import FEW_ROWS
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.model import ClusterModel, is_stored
from raykern.parallel.backend import Backend
from raykern.parallel.machine import total_memory
from raykern.parallel.placement import Placement
from raykern.parallel.ray.capacity import Capacity

MOST_CLUSTERS = 4096  # more take seconds to copy, whatever their size
MEMORY_SHARE = 1 / 32  # of the head's, for each replica


def can_mirror(models: list[ClusterModel]) -> bool:
    """They must be wholly in memory, as those of up to 512 MB are after loading."""
    parts = [part for model in models for part in model.parts]
    if len(parts) > MOST_CLUSTERS or any(map(is_stored, parts)):
        return False
    return sum(part.open().points.nbytes for part in parts) <= MEMORY_SHARE * total_memory()


class Mirrored(HostedModel):
    """It predicts from its copy. The workers keep the factors, and so answer everything else.

    On a cluster they also take large batches, for which they have more cores than the head.
    """

    def __init__(self, model: ClusterModel, placement: Placement):
        super().__init__(model, Backend("ray"), placement)
        self._copy = HostedModel(model, Backend("local"))
        self._copy.warm_up()
        is_cluster = len(ray.nodes()) > 1 or Capacity.of("CPU").may_grow()
        self._most_rows = FEW_ROWS if is_cluster else np.inf

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._copy.predict(X) if len(X) <= self._most_rows else super().predict(X)

    @property
    def is_direct(self) -> bool:
        return self._copy.is_direct
