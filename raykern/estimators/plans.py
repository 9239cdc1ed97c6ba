"""`transport_plan`: move one weighted cloud onto another, at the least cost."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import as_clouds, draw_seed, require_option
from raykern.columns.weights import cloud_weights
from raykern.parallel.backend import Backend
from raykern.transport.duals import duals_of
from raykern.transport.instance import DISTANCES, Instance, cost_space, require_mass
from raykern.transport.matcher import Matcher, Matching
from raykern.transport.planner import METHODS, TransportPlan, planned

SAME_TOTAL = 1e-6  # weights that were normalised in float32 agree this well


def transport_plan(
    X: ArrayLike,
    Y: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    method: str = "auto",
    *,
    cost: str = "sqeuclidean",
    mass: float | None = None,
    start: TransportPlan | Matching | None = None,
    certify: bool = False,
    backend: str = "auto",
    n_workers: int | None = None,
    random_state: Any = 0,
) -> TransportPlan:
    """The sparse P ≥ 0 with row sums a and column sums b that minimises Σ P[i, j] c(X[i], Y[j]).

    Parameters
    ----------
    X, Y : the clouds, (n, d) and (m, d).
    a, b : their weights, with equal totals. None gives equal weights, whose total is the other
        cloud's, or one.
    method : "exact" is optimal and gives a lower bound. "multiscale" solves blocks on the workers
        and is nearly optimal at any size. "auto" is exact up to 10⁸ pairs of points.
    cost : "sqeuclidean" is |x − y|², "euclidean" is |x − y|, and "cosine" is 1 − cos(x, y).
    mass : the share of the mass that moves; what would cost most stays behind. The totals may then
        differ, and it is a share of the smaller. The method is exact.
    start : an earlier result for the same rows and weights, whose points have moved a little.
    certify : whether "multiscale" gives a lower bound too.
    """
    source, target = as_clouds(X, Y)
    require_option("method", method, METHODS)
    require_option("cost", cost, DISTANCES)
    require_mass(mass)
    demand = None if b is None else np.array(cloud_weights(b, "b", target, "Y"))
    weights = both_weights(source, target, a, demand, mass is not None)
    instance = Instance(*cost_space(cost, "auto", source, target), *weights, mass)
    matcher = Matcher(method, Backend(backend, n_workers), draw_seed(random_state), certify=certify)
    return planned(matcher, instance, duals_of(start))


def both_weights(
    X: np.ndarray, Y: np.ndarray, a: ArrayLike | None, b: np.ndarray | None, may_differ: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of which b is checked already. Those that are not given are equal, with the other's total."""
    supply = np.array(cloud_weights(a, "a", X, "X"))
    if a is None:
        supply *= (1.0 if b is None else b.sum()) / len(supply)
    if b is None:
        return supply, np.broadcast_to(supply.sum() / len(Y), len(Y))
    if not (may_differ or np.isclose(supply.sum(), b.sum(), SAME_TOTAL, 0)):
        raise ValueError(
            f"a sums to {supply.sum():.9g} and b to {b.sum():.9g}, but a plan moves all of "
            "both. Normalise them: pass a / a.sum() and b / b.sum()."
        )
    if may_differ:
        # No point can take more than moves, and a vast weight would cost the others digits.
        return np.minimum(supply, 2 * b.sum()), np.minimum(b, 2 * supply.sum())
    return supply, b
