"""Least squares on a small basis, from normal equations that are summed a tile at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from raykern.columns.moments import column_sizes, principal_axes
from raykern.kernels.base import Kernel
from raykern.linalg import blas
from raykern.linalg.expansions import fused, values_of
from raykern.linalg.gradients import gradient_product
from raykern.parallel.chunks import TILE_BYTES, row_slices

ROUNDING = 1e-10  # of the widest coordinate; a metric's turn leaves as much in an empty one
TREND_ROWS = 1 << 14  # enough to fit a linear trend to within a percent
ROWS_PER_SLOPE = 10  # the usual least for a regression that is not mostly noise
RowsOfMatrix = Callable[[slice], np.ndarray]


@dataclass(frozen=True)
class KernelBasis:
    """The functions k(· / length, centre), for centres (p, d) already divided by `length`, and
    then the affine functions (·, 1) @ trend, if there is a `trend` (d + 1, q).

    With `precisions`, a row's weight in least squares is multiplied by that of its nearest centre.
    """

    kernel: Kernel
    centers: np.ndarray
    length: float
    trend: np.ndarray | None = None
    precisions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.centers) + (0 if self.trend is None else self.trend.shape[1])

    def features(self, points: np.ndarray) -> np.ndarray:
        scaled = np.multiply(points, 1 / self.length, dtype=self.centers.dtype)
        bumps = self.kernel.block(scaled, self.centers)
        if self.trend is None:
            return bumps
        return np.hstack([bumps, points @ self.trend[:-1] + self.trend[-1]])

    def gradient(self, points: np.ndarray, coef: np.ndarray) -> np.ndarray:
        bumps, linear = np.split(coef, [len(self.centers)])
        gradients = gradient_product(self.kernel, points / self.length, self.centers, bumps)
        gradients /= self.length
        return gradients if self.trend is None else gradients + (self.trend[:-1] @ linear).T

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"centers": self.centers, "length": np.asarray(self.length)}
        further = {"trend": self.trend, "precisions": self.precisions}
        return arrays | {name: array for name, array in further.items() if array is not None}

    def penalty(self) -> np.ndarray:
        """K(centres, centres): θᵀ K θ is the squared norm of the fitted function less its trend."""
        centers = self.centers.astype(float)
        K = self.kernel.block(centers, centers)
        return np.pad(K, (0, len(self) - len(centers)))


@dataclass(frozen=True)
class PolynomialBasis:
    """The monomials of (· / length) up to degree 0, 1 or 2."""

    degree: int
    length: np.ndarray

    def __len__(self) -> int:
        d = len(self.length)
        return (1, 1 + d, (d + 1) * (d + 2) // 2)[self.degree]

    def features(self, points: np.ndarray) -> np.ndarray:
        if self.degree == 0:
            return np.ones((len(points), 1))
        linear = np.column_stack([np.ones(len(points)), points / self.length])
        if self.degree == 1:
            return linear
        left, right = np.triu_indices(linear.shape[1])
        return linear[:, left] * linear[:, right]

    def gradient(self, points: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """(n, t, d). The polynomial is uᵀ A u with u = (1, x), and A's upper triangle is coef."""
        d = len(self.length)
        A = np.zeros((d + 1 if self.degree == 2 else 1, d + 1, coef.shape[1]))
        if self.degree < 2:
            A[0, : len(coef)] = coef
            return np.tile(A[0, 1:].T / self.length, (len(points), 1, 1))
        A[np.triu_indices(len(A))] = coef
        u = np.column_stack([np.ones(len(points)), points / self.length])
        return np.einsum("ni,ijt->ntj", u, A + A.transpose(1, 0, 2))[:, :, 1:] / self.length

    def arrays(self) -> dict[str, np.ndarray]:
        return {"degree": np.asarray(self.degree), "length": self.length}

    def penalty(self) -> np.ndarray:
        return np.zeros((len(self), len(self)))


Basis = KernelBasis | PolynomialBasis


def feature_blocks(
    basis: Basis, points: np.ndarray, added: RowsOfMatrix | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Φ(points) in float64, a run of rows at a time, plus those rows of a matrix to be `added`."""
    p = len(basis)
    # With fewer rows than functions, a tile's ΦᵀΦ takes longer to store than to compute.
    step = max(TILE_BYTES // (8 * max(p, points.shape[1])), min(p, 1024))
    for rows in row_slices(len(points), 1, step):
        features = basis.features(points[rows]).astype(float, copy=False)
        yield rows, features if added is None else features + added(rows)


def row_weights(basis: Basis, features: np.ndarray, given: np.ndarray | None) -> np.ndarray | None:
    """Of the rows that have these features. The largest kernel value is the nearest centre's."""
    if not isinstance(basis, KernelBasis) or basis.precisions is None:
        return given
    nearest = features[:, : len(basis.centers)].argmax(axis=1)
    return basis.precisions[nearest] * (1 if given is None else given)


def normal_equations(
    basis: Basis,
    points: np.ndarray,
    targets: np.ndarray,
    added: RowsOfMatrix | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """[ΦᵀWΦ, ΦᵀWy], (p, p + t). Those of several blocks of rows add up."""
    p = len(basis)
    gram, sums = np.zeros((p, p), order="F"), np.zeros((p, targets.shape[1]))
    for rows, features in feature_blocks(basis, points, added):
        y, given = targets[rows], None if weights is None else weights[rows]
        if (each := row_weights(basis, features, given)) is not None:
            features *= (root := np.sqrt(each)[:, None])
            y = y * root
        blas.add_square(np.ascontiguousarray(features), gram)
        sums += features.T @ y
    return np.hstack([gram + np.tril(gram, -1).T, sums])


def solve_normal_equations(
    basis: Basis, sums: np.ndarray, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """θ = S Sᵀ Φᵀy, (p, t), and S, where S Sᵀ = (ΦᵀΦ + ridge × penalty)⁺."""
    p = len(basis)
    root = pseudo_inverse_root(sums[:, :p] + ridge * basis.penalty())
    return root @ (root.T @ sums[:, p:]), root


def pseudo_inverse_root(A: np.ndarray) -> np.ndarray:
    """S with S Sᵀ = A⁺, for a positive semi-definite A."""
    values, vectors = np.linalg.eigh(A)
    kept = values > 1e-13 * max(values[-1], 0)
    return vectors[:, kept] / np.sqrt(values[kept])


def expand(basis: Basis, coef: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Φ(points) θ, (n, t)."""
    return expansion_of(basis, coef)(points)


def transposed_product(basis: Basis, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Φ(points)ᵀ values, (p, t)."""
    blocks = feature_blocks(basis, points)
    return np.sum([features.T @ values[rows] for rows, features in blocks], axis=0)


def expansion_of(basis: Basis, coef: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """`expand` as a function of the points alone, for many calls."""

    def through_features(points: np.ndarray) -> np.ndarray:
        return np.concatenate([features @ coef for _, features in feature_blocks(basis, points)])

    if not isinstance(basis, KernelBasis):
        return through_features
    (p, d), t = basis.centers.shape, coef.shape[1]
    if (bumps := fused(basis.kernel, basis.centers, coef[:p], np.zeros(d), basis.length)) is None:
        return through_features
    if basis.trend is None:
        return partial(values_of, bumps, n_targets=t)
    slopes, constant = np.split(basis.trend @ coef[p:], [d])
    return lambda points: values_of(bumps, points, t) + points @ slopes + constant


def trend_axes(points: np.ndarray) -> np.ndarray:
    """W (d, q) with which the points are uncorrelated and of unit variance. Directions in which
    they hardly vary are left out, and all are if the rows are too few to fit a trend to.

    W is at right angles to those directions, so a query that strays along one is not moved.
    """
    centred = points[:: len(points) // TREND_ROWS + 1].astype(float)
    if len(centred) < ROWS_PER_SLOPE * points.shape[1]:
        return np.empty((points.shape[1], 0))
    constant = np.ptp(centred, axis=0) == 0
    centred -= centred.mean(axis=0)
    size = column_sizes(centred)  # squares may overflow
    units = size * (centred / size).std(axis=0)
    varies = ~constant & (units > ROUNDING * units[~constant].max(initial=0))
    centred, units = centred[:, varies] / units[varies], units[varies, None]
    values, vectors = principal_axes(centred / len(centred) ** 0.5)
    kept = values > 1e-9 * values.max(initial=0)
    along = vectors[:, kept] / np.sqrt(values[kept]) / units
    across = np.linalg.qr(vectors[:, ~kept] / units)[0]
    axes = np.zeros((len(varies), kept.sum()))
    axes[varies] = along - across @ (across.T @ along)
    return axes


def affine_axes(points: np.ndarray) -> np.ndarray:
    """`trend_axes` about the points' mean, and a constant, as `KernelBasis` takes them."""
    axes = trend_axes(points)
    return np.block([[axes, np.zeros((len(axes), 1))], [-points.mean(axis=0) @ axes, 1]])


def trend_of(
    points: np.ndarray, targets: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes (d, t) and offset (t,) of least squares along `trend_axes`, on a sample."""
    some = slice(None, None, len(points) // TREND_ROWS + 1)
    points, targets, weights = points[some], targets[some], counts[some] / counts[some].sum()
    axes, origin, mean = trend_axes(points), weights @ points, weights @ targets
    along = (points - origin) @ axes
    weighted = along.T * weights
    slopes = axes @ np.linalg.solve(weighted @ along, weighted @ (targets - mean))
    return slopes, mean - origin @ slopes
