"""Tables to the arrays of a fit, in a form that can be sent to workers."""

from dataclasses import dataclass

import numpy as np

from raykern.tables import cells
from raykern.tables.table import Table


@dataclass(frozen=True)
class Encoder:
    features: tuple[str, ...]
    targets: tuple[str, ...]
    classes: np.ndarray | None  # None for regression

    def __call__(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """X (n, d) and the targets (n, t)."""
        X = cells.matrix(table, self.features)
        if self.classes is None:
            return X, cells.matrix(table, self.targets)
        labels = cells.typed_labels(table, self.targets[0])
        return X, (labels[:, None] == self.classes).astype(float)


def distinct_labels(name: str | None, table: Table) -> np.ndarray | None:
    if name is None:
        return None
    labels = np.unique(cells.typed_labels(table, name))
    if labels.dtype.kind == "f" and np.any(labels != labels.round()):
        raise ValueError(f"The target {name!r} is continuous. Fit a regression to it.")
    return labels
