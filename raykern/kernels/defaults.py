"""The kernel for work that has no target to tune on."""

import copy
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from raykern.columns.checks import require_option
from raykern.kernels.base import Kernel, as_kernel
from raykern.kernels.families import FAMILIES, named_kernel

SPACINGS = 1.5  # of the mean distance to the nearest of as many random centres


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


def checked_kernel(kernel: Any) -> Kernel | str:
    """The option `kernel`: a word, or else a copy that the caller's later changes do not reach."""
    if callable(kernel) and not isinstance(kernel, type):
        copied = isinstance(kernel, Kernel) or hasattr(kernel, "get_params")
        return as_kernel(copy.deepcopy(kernel) if copied else kernel)
    subject = "kernel, unless it is a kernel object or a function,"
    require_option(subject, kernel, ["auto", *FAMILIES])
    return kernel


def untuned_kernel(kernel: object, *clouds: np.ndarray) -> Kernel:
    """A kernel as given, or a family ("auto" is Gaussian) at the clouds' median distance."""
    if isinstance(kernel := checked_kernel(kernel), Kernel):
        return kernel
    family = "gaussian" if kernel == "auto" else kernel
    pooled = np.concatenate([spaced_rows(cloud, 256) for cloud in clouds])
    return named_kernel(family, typical_distance(family, pooled))


def kernel_for_centers(name: str, X: np.ndarray, count: int) -> Kernel:
    """A family at a few times the spacing of `count` centres, and no wider than `untuned_kernel`.
    A wider one is satisfied once they have the rows' moments, and leaves holes between them."""
    family = "gaussian" if name == "auto" else name
    rows, centers = np.split(
        np.random.default_rng(0).permutation(spaced_rows(X, 256 + count)), [256]
    )
    widest = typical_distance(family, spaced_rows(X, 256))
    if not len(centers):
        return named_kernel(family, widest)
    nearest = cdist(rows, centers, "cityblock" if family == "l1" else "euclidean").min(axis=1)
    return named_kernel(family, min(SPACINGS * float(nearest.mean()) or widest, widest))


def in_kernel_units(kernel: Kernel, *clouds: np.ndarray) -> tuple[Kernel, list[np.ndarray]]:
    """The kernel in its own units, and the clouds in those, about the first one's mean."""
    origin = kernel.origin_for(clouds[0])
    unit_kernel, units = kernel.in_own_units(clouds[0].shape[1])
    return unit_kernel, [(cloud - origin) / units for cloud in clouds]
