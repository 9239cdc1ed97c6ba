"""`transport_plan`: move one weighted cloud onto another, at the least cost."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import as_clouds, draw_seed, require_option
from raykern.columns.weights import cloud_weights
from raykern.parallel.backend import Backend
from raykern.transport.matcher import Matcher
from raykern.transport.planner import METHODS, TransportPlan, planned

SAME_TOTAL = 1e-6  # weights that were normalised in float32 agree this well


def transport_plan(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    method: str = "auto",
    *,
    certify: bool = False,
    backend: str = "auto",
    n_workers: int | None = None,
    random_state: Any = 0,
) -> TransportPlan:
    """The sparse P ≥ 0 with row sums a and column sums b that minimises Σ P[i, j] |X[i] − Y[j]|².

    Parameters
    ----------
    X, Y : the clouds, (n, d) and (m, d).
    a, b : their weights, with equal totals. None gives equal weights, whose total is the other
        cloud's, or one.
    method : "exact" is optimal and gives a lower bound. "multiscale" solves blocks on the workers
        and is nearly optimal at any size. "auto" is exact up to 10,000 points in each cloud.
    certify : whether "multiscale" gives a lower bound too.
    """
    source, target = as_clouds(X, Y)
    require_option("method", method, METHODS)
    supply, demand = cloud_weights(a, "a", source, "X"), cloud_weights(b, "b", target, "Y")
    if a is None:
        supply *= (1.0 if b is None else demand.sum()) / len(supply)
    elif b is not None and not np.isclose(supply.sum(), demand.sum(), SAME_TOTAL, 0):
        raise ValueError(
            f"a sums to {supply.sum():.9g} and b to {demand.sum():.9g}, but a plan moves all of "
            "both. Normalise them: pass a / a.sum() and b / b.sum()."
        )
    matcher = Matcher(method, Backend(backend, n_workers), draw_seed(random_state), certify=certify)
    return planned(matcher, None, source, target, supply, demand)
