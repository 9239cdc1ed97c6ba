"""The kernel for work that has no target to tune on."""

from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from raykern.columns.checks import require_option
from raykern.kernels.stationary import FAMILIES, Kernel, column_scales, named_kernel


def typical_distance(family: str, *samples: np.ndarray) -> float:
    """The median distance between distinct rows within each sample, or 1 if there are none."""
    metric = "cityblock" if family == "l1" else "euclidean"
    distances = np.concatenate([pdist(rows, metric) for rows in samples])
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def spaced_rows(X: np.ndarray, count: int) -> np.ndarray:
    """At most `count` rows. They are the same in any order of X's rows."""
    if len(X) <= count:
        return X
    heights = X @ np.cos(np.arange(X.shape[1]))
    return X[np.argsort(heights)[np.linspace(0, len(X) - 1, count).astype(int)]]


def untuned_kernel(kernel: Any, *clouds: np.ndarray) -> Kernel:
    """A kernel as given, or a family ("auto" is Gaussian) at the clouds' median distance."""
    if isinstance(kernel, Kernel):
        return kernel
    require_kernel(kernel)
    family = "gaussian" if kernel == "auto" else kernel
    pooled = np.concatenate([spaced_rows(cloud, 256) for cloud in clouds])
    return named_kernel(family, typical_distance(family, pooled))


def require_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        require_option("kernel, unless from raykern.kernels,", kernel, ["auto", *FAMILIES])


def in_kernel_units(kernel: Kernel, *clouds: np.ndarray) -> list[np.ndarray]:
    """The clouds about the first one's mean, divided by the length scale."""
    origin, scale = clouds[0].mean(axis=0), column_scales(kernel, clouds[0].shape[1])
    return [(cloud - origin) / scale for cloud in clouds]
