"""The optimal matching of two clouds of equal size."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from raykern.clustering.splitting import block_bounds, split_together
from raykern.kernels.base import Kernel
from raykern.parallel.chunks import row_slices
from raykern.search.auction import Auction, auction
from raykern.search.costs import cached_if_small, costs_between, pair_costs, whole_matrix

COLD_UP_TO = 512  # smaller auctions end before a warm start would pay


@dataclass(frozen=True)
class Clouds:
    """Centred clouds, (n, d) each. A gain in their cost is `unit` times that in the originals'."""

    kernel: Kernel | None
    X: np.ndarray
    Y: np.ndarray
    unit: float


def normalised(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> Clouds:
    """The same optimum from nearer clouds, which is much quicker to find.

    Under squared distance only Σ x·y matters. So either cloud may be shifted and rescaled on its
    own, and (X M, Y M⁻ᵀ) may stand for (X, Y); M is chosen to make their covariances agree.
    """
    if kernel is not None:
        origin = kernel.origin_for(X)
        return Clouds(kernel, X - origin, Y - origin, 1.0)
    (X, x_size), (Y, y_size) = _unit_cloud(X), _unit_cloud(Y)
    if x_size and y_size and 2 <= X.shape[1] <= min(len(X) // 8, 32):
        root, inverse_root = _roots(_covariance(X))
        stretch = inverse_root @ _roots(root @ _covariance(Y) @ root)[0] @ inverse_root
        half, inverse_half = _roots(stretch)
        X, Y = X @ half, Y @ inverse_half
    return Clouds(kernel, X, Y, x_size * y_size)


def _covariance(X: np.ndarray) -> np.ndarray:
    """Of a unit cloud, with a floor that keeps M well conditioned when the cloud is flat."""
    return X.T @ X / len(X) + 1e-3 * np.eye(X.shape[1]) / X.shape[1]


def _roots(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(A)
    return vectors * np.sqrt(values) @ vectors.T, vectors / np.sqrt(values) @ vectors.T


def _unit_cloud(X: np.ndarray) -> tuple[np.ndarray, float]:
    X = X - X.mean(axis=0)
    largest = float(max(X.max(), -X.min()))
    if not largest:
        return X, 0.0
    X /= largest
    spread = float(np.sqrt(np.vdot(X, X) / len(X)))
    X /= spread
    return X, largest * spread


def exact_matching(
    kernel: Kernel | None, X: np.ndarray, Y: np.ndarray, tolerance: float = 1e-12
) -> tuple[np.ndarray, float]:
    """(indices, gap): X[i] goes to Y[indices[i]], and no matching's mean cost is `gap` lower."""
    clouds = normalised(kernel, X, Y)
    if not clouds.unit:  # one cloud is a single point, and every matching costs the same
        return np.arange(len(X)), 0.0
    if kernel is None and X.shape[1] == 1:  # on a line, the optimum keeps the order
        return np.argsort(Y[:, 0])[np.argsort(np.argsort(X[:, 0]))], 0.0
    solved = solve(kernel, clouds.X, clouds.Y, tolerance)
    return solved.auction.columns, solved.auction.gap * clouds.unit


class Solved(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    auction: Auction


def solve(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    tolerance: float,
    most_gap: float = np.inf,
    like: Solved | None = None,
) -> Solved:
    """An auction that starts from the prices of clouds like these: a quarter of them, if many."""
    if like is None and len(X) > COLD_UP_TO:
        x, y = _quarters(X, Y)
        like = solve(kernel, x, y, 1e-2)
    start = None if like is None else _prices_like(kernel, like, Y)
    costs = cached_if_small(costs_between(kernel, X, Y))
    return Solved(X, Y, auction(costs, tolerance, most_gap, start))


def _quarters(X: np.ndarray, Y: np.ndarray) -> list[np.ndarray]:
    """Evenly spread rows, chosen alike in both clouds, so that they add little noise."""
    bounds = block_bounds(len(X), 64)
    orders = split_together([X, Y], bounds, np.random.default_rng(0))
    blocks = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    ordered = X[orders[0]], Y[orders[1]]
    return [cloud[np.lexsort((cloud.sum(axis=1), blocks))[::4]] for cloud in ordered]


def _prices_like(kernel: Kernel | None, like: Solved, Y: np.ndarray) -> np.ndarray:
    """For each row of Y, the least price at which no solved row would rather have it."""
    columns, prices, _ = like.auction
    spent = pair_costs(kernel, like.X, like.Y[columns]) + prices[columns]
    costs = (costs_between(kernel, Y[rows], like.X) for rows in row_slices(len(Y), 8 * len(spent)))
    return np.concatenate([(spent - whole_matrix(part)).max(axis=1) for part in costs])
