"""What a held cluster can say about points. Each is (n, …)."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from raykern.linalg.cholesky import Factor
from raykern.linalg.gradients import gradient_product
from raykern.multiscale.local import HeldCluster

GetFactor = Callable[[], Factor]


def _unexplained(held: HeldCluster, points: np.ndarray, factor: Factor) -> np.ndarray:
    return held.process.latent_variances(factor, points - held.model.origin)[:, None]


def value(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    return held.predict(points)


def amplitude(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    return np.tile(held.model.amplitude, (len(points), 1))


def value_and_std(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    """(n, 3, t): the prediction, the amplitude, and the squared power function."""
    latent = _unexplained(held, points, factor())
    return np.stack(np.broadcast_arrays(held.predict(points), held.model.amplitude, latent), axis=1)


def slope_variance(held: HeldCluster, both: np.ndarray, factor: GetFactor) -> np.ndarray:
    """(n, 2, t): the amplitude, and the unit variance of a derivative. `both` is (n, 2, d): each
    point, and its direction."""
    points, directions = both[:, 0] - held.model.origin, both[:, 1]
    variances = held.process.slope_variances(factor(), points, directions)[:, None]
    return np.stack(np.broadcast_arrays(held.model.amplitude, variances), axis=1)


def bound_terms(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    """(n, 3, t): the power function; that times the norm that the targets show; and the
    prediction less the plain kernel fit of the targets, for which the classical bound holds."""
    model, cholesky = held.model, factor()
    plain = cholesky.solve(model.targets)
    power = np.sqrt(_unexplained(held, points, cholesky)) * np.ones(plain.shape[1])
    norm = np.sqrt(np.abs((plain * model.targets).sum(axis=0)))
    moved = held.placed.product(held.kernel, points - model.origin, model.coef - plain)
    return np.stack([power, power * norm, moved], axis=1)


def value_and_gradient(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    """(n, t, 1 + d)."""
    model = held.model
    gradients = gradient_product(held.kernel, points - model.origin, model.points, model.coef)
    return np.concatenate([held.predict(points)[:, :, None], gradients], axis=2)


def nearest_target(held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
    """(n, 1 + t): the distance to the nearest of the cluster's points, and its targets."""
    distances, nearest = KDTree(held.model.points).query(points - held.model.origin)
    return np.column_stack([distances, held.model.targets[nearest]])


def is_held(
    ignored: np.ndarray | None, held: HeldCluster, points: np.ndarray, factor: GetFactor
) -> np.ndarray:
    """(n,): whether the cluster has such a point, along all but some orthonormal axes."""
    kept, asked = held.model.points, points - held.model.origin
    size = np.linalg.norm(points, axis=1) + np.linalg.norm(asked, axis=1)
    if ignored is not None:
        kept, asked = (rows - rows @ ignored @ ignored.T for rows in (kept, asked))
    return cdist(asked, kept).min(axis=1) <= size * (1e-5 if points.dtype == np.float32 else 1e-11)
