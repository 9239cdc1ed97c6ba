"""Move two clouds as near to each other as leaves their optimal transport the same."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.search.costs import Distance

LEAST_SPREAD = 1e-30  # of the extent; where one point has all the weight, the others would overflow


class Move(NamedTuple):
    """x ↦ (x − centre) @ factor, for a matrix or a number."""

    centre: np.ndarray
    factor: np.ndarray | float

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.dot(points - self.centre, self.factor)


@dataclass(frozen=True)
class Clouds:
    """Centred clouds. A plan's cost in the originals is offset + unit × that here."""

    kernel: Kernel | None
    X: np.ndarray
    Y: np.ndarray
    unit: float
    offset: float
    moves: tuple[Move, Move]  # that led here

    def original(self, cost: float) -> float:
        return self.offset + cost * self.unit

    def swapped(self) -> "Clouds":
        return replace(self, X=self.Y, Y=self.X, moves=self.moves[::-1])

    def original_prices(self, prices: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """For the original points Y: those at which every row prefers what it does here."""
        return self.unit * prices + self._column_terms(Y)

    def own_prices(self, original: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return (original - self._column_terms(Y)) / (self.unit or 1)

    def _column_terms(self, Y: np.ndarray) -> np.ndarray | float:
        of_rows, of_columns = self.moves
        if of_rows is of_columns:
            return 0.0
        return self.unit * squared_norms(of_columns(Y)) - squared_norms(Y - of_rows.centre)


def normalised(
    kernel: Kernel | None,
    X: np.ndarray,
    Y: np.ndarray,
    a: np.ndarray | None = None,
    b: np.ndarray | None = None,
    is_partial: bool = False,
) -> Clouds:
    """The same optimum from nearer clouds, which is much quicker to find.

    Under squared distance only Σ x·y matters, if all the mass moves. So either cloud may be shifted
    and rescaled on its own, and (X M, Y M⁻ᵀ) may stand for (X, Y); M is chosen to make their
    covariances agree. Any weights a and b sum to one.
    """
    if kernel is not None or is_partial:
        return _moved_together(kernel, X, Y)
    a, b = (np.full(len(A), 1 / len(A)) if w is None else w for A, w in ((X, a), (Y, b)))
    (X, x_mean, x_size), (Y, y_mean, y_size) = _unit_cloud(X, a), _unit_cloud(Y, b)
    variances = x_size * x_size * float(a @ squared_norms(X))
    variances += y_size * y_size * float(b @ squared_norms(Y))
    moves = Move(x_mean, 1 / (x_size or 1)), Move(y_mean, 1 / (y_size or 1))
    if x_size and y_size and 2 <= X.shape[1] <= min(len(X) // 8, len(Y) // 8, 32):
        root, inverse_root = _roots(_covariance(X, a))
        stretch = inverse_root @ _roots(root @ _covariance(Y, b) @ root)[0] @ inverse_root
        half, inverse_half = _roots(stretch)
        X, Y = X @ half, Y @ inverse_half
        moves = Move(x_mean, half / x_size), Move(y_mean, inverse_half / y_size)
    # By the plan that spreads each row over all the columns. Rounding must not raise a bound.
    unit, apart = x_size * y_size, float(np.sum((x_mean - y_mean) ** 2))
    given = (apart + variances) * (1 - 1e-14)
    offset = given - unit * float(a @ squared_norms(X) + b @ squared_norms(Y))
    return Clouds(kernel, X, Y, unit, offset, moves)


def _moved_together(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> Clouds:
    """A distance has no units of its own, so it gets the clouds'. Those are medians, since the
    outliers that a partial plan leaves behind must not cost the other points their digits."""
    if kernel is None or isinstance(kernel, Distance):
        some = np.concatenate([cloud[:: len(cloud) // 256 + 1] for cloud in (X, Y)])
        sizes = np.abs(some - (centre := np.median(some, axis=0))).max(axis=1)
        size = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        move, unit = Move(centre, 1 / size), size * size if kernel is None else size
    else:
        move, unit = Move(kernel.origin_for(X), 1.0), 1.0
    return Clouds(kernel, move(X), move(Y), unit, 0.0, (move, move))


def _covariance(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of a unit cloud, with a floor that keeps M well conditioned when the cloud is flat."""
    return X.T * weights @ X + 1e-3 * np.eye(X.shape[1]) / X.shape[1]


def _roots(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(A)
    return vectors * np.sqrt(values) @ vectors.T, vectors / np.sqrt(values) @ vectors.T


def _unit_cloud(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """With a mean of zero and a variance of one, and the mean and the deviation that it had."""
    origin = X[weights.argmax()]  # so that equal points leave exact zeros
    X = X - origin
    X -= (mean := weights @ X)
    largest = float(max(X.max(), -X.min()))
    if not largest:
        return X, origin + mean, 0.0
    X /= largest
    spread = max(float(np.sqrt(weights @ squared_norms(X))), LEAST_SPREAD)
    X /= spread
    return X, origin + mean, largest * spread
