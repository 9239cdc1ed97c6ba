"""Maps from users' rows to the points that kernels see."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import erfinv

from raykern.columns.moments import principal_axes
from raykern.kernels.column_loops import column_ranges, standardised
from raykern.kernels.ranges import Ranges, is_constant
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores

# No kernel can tell this from infinity, and its square still fits in float32.
FAR = 1e15
SMALL_PRODUCT = 1 << 13  # multiplications, for which BLAS takes one thread unasked
# From rows, and derivatives (n, ..., d) by their columns, to those along other directions.
Turn = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Scaling:
    """x ↦ warp((x − shift) / spread) @ projection / length.

    The warp is the erfinv map of `n_rows` rows when `name` is "erfinv"; in a learnt scaling,
    gain × bent(· − poles, bend); and otherwise the identity.
    """

    name: str | None
    shift: np.ndarray  # (d,)
    spread: np.ndarray  # (d,)
    length: np.ndarray  # (k,)
    n_rows: int
    projection: np.ndarray | None = None  # (d, k); without it k = d
    bend: np.ndarray | None = None  # (d,)
    gain: np.ndarray | None = None  # (d,)
    ranges: Ranges | None = None  # with them, cells far outside are first drawn in
    poles: np.ndarray | None = None  # (d,); with them, a bend's centre may lie beyond the rows

    def __call__(self, X: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Row-major points, (n, k). The arithmetic is in float64, whatever the dtypes."""
        if 0 < X.size * len(self.length) <= SMALL_PRODUCT:
            return self._apply(X).astype(dtype, copy=False)
        points = np.empty((len(X), len(self.length)), dtype)

        def fill(block: slice) -> None:
            for rows in row_slices(block.stop - block.start, 8 * X.shape[1], 1 << 19):
                points[block][rows] = self._apply(X[block][rows])

        map_on_cores(fill, row_slices(len(X), 8 * X.shape[1], 16 << 20))
        return points

    def _apply(self, X: np.ndarray) -> np.ndarray:
        X = X if self.ranges is None else self.ranges.drawn_in(X)
        with np.errstate(over="ignore"):
            part = standardised(X, self.shift, self.spread)
            if self.name == "erfinv":
                part = erfinv_map(part + 0.5, self.n_rows)
            if self.bend is not None:
                part = bent(_bounded(self._about_poles(part), 1e100), self.bend) * self.gain
            if self.projection is not None:
                part = _bounded(part, 1e200) @ self.projection
            part *= 1 / self.length
        return _bounded(part, FAR)

    def pull_back(self, X: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Gradients (n, t, k) at X's points, as gradients (n, t, d) at X."""
        gradients = gradients / self.length
        if self.projection is not None:
            gradients = gradients @ self.projection.T
        if self.ranges is not None:
            gradients, X = gradients * self.ranges.derivative(X)[:, None], self.ranges.drawn_in(X)
        standard = (X - self.shift) / self.spread
        if self.name == "erfinv":
            gradients *= erfinv_derivative(standard + 0.5, self.n_rows)[:, None]
        if self.bend is not None:
            gradients *= (self.bend_slopes(X) * self.gain)[:, None]
        return gradients / self.spread

    def bend_slopes(self, X: np.ndarray) -> np.ndarray:
        """The derivatives (n, d) of a learnt scaling's bends."""
        assert self.bend is not None
        return bent_derivative(self._about_poles((X - self.shift) / self.spread), self.bend)

    def _about_poles(self, standard: np.ndarray) -> np.ndarray:
        return standard if self.poles is None else standard - self.poles

    def tangents(self, X: np.ndarray, turn: Turn | None = None) -> np.ndarray:
        """How each row's point moves with each of its columns, (d, n, k)."""
        axes = np.tile(np.eye(len(self.length)), (len(X), 1, 1))
        slopes = self.pull_back(X, axes)
        return (turn(X, slopes) if turn else slopes).transpose(2, 0, 1)

    def unmixed(self, points: np.ndarray) -> np.ndarray:
        """Points with one coordinate for each column again, unless the projection dropped some."""
        if self.projection is None or self.projection.shape[0] != self.projection.shape[1]:
            return points
        return points * self.length @ np.linalg.pinv(self.projection)

    @property
    def is_learnt(self) -> bool:
        return self.bend is not None

    def to_arrays(self) -> dict[str, np.ndarray]:
        ranges = {} if self.ranges is None else {"low": self.ranges.low, "high": self.ranges.high}
        return {key: v for key, v in vars(self).items() if isinstance(v, np.ndarray)} | ranges

    @staticmethod
    def from_arrays(arrays: dict[str, Any], name: str | None, n_rows: int) -> "Scaling":
        arrays = dict(arrays)
        ranges = Ranges(arrays.pop("low"), arrays.pop("high")) if "low" in arrays else None
        return Scaling(name, n_rows=n_rows, ranges=ranges, **arrays)

    def in_units_of(self, length: np.ndarray) -> "Scaling":
        return replace(self, length=np.array(length, dtype=float))


def _bounded(values: np.ndarray, limit: float) -> np.ndarray:
    if values.max() > limit or values.min() < -limit:  # looking is quicker than clipping
        np.clip(values, -limit, limit, out=values)
    return values


def bent(t: np.ndarray, bend: np.ndarray) -> np.ndarray:
    """asinh(bend t) / bend, in place: straight near zero and a logarithm far out. 0 is no bend."""
    if bend.all():
        t *= bend
        return np.divide(np.arcsinh(t, out=t), bend, out=t)
    columns = np.flatnonzero(bend)
    t[:, columns] = np.arcsinh(t[:, columns] * bend[columns]) / bend[columns]
    return t


def bent_derivative(t: np.ndarray, bend: np.ndarray) -> np.ndarray:
    return 1 / np.hypot(1, bend * t)


def erfinv_map(t: np.ndarray, n: int) -> np.ndarray:
    """erfinv(2u − 1) with u = (1 + (n − 1) t) / (n + 1), for t in [0, 1].

    Outside [0, 1] it goes on as a logarithm with the same slope: finite and increasing.
    """
    inside = np.clip(t, 0, 1)
    beyond = np.clip(t - inside, -FAR, FAR)
    tail = np.sign(beyond) * np.log1p(erfinv_derivative(np.ones(1), n) * np.abs(beyond))
    return erfinv(_squeeze(n) * (2 * inside - 1)) + tail


def erfinv_derivative(t: np.ndarray, n: int) -> np.ndarray:
    inside = np.clip(t, 0, 1)
    slope = _squeeze(n) * np.sqrt(np.pi) * np.exp(erfinv(_squeeze(n) * (2 * inside - 1)) ** 2)
    return slope / (1 + slope * np.abs(t - inside))


def _squeeze(n: int) -> float:
    return (max(n, 2) - 1) / (max(n, 2) + 1)


def fit_scalings(
    X: np.ndarray,
    names: list[str | None],
    centred: bool = True,
    ranges: Ranges | None = None,
    weights: np.ndarray | None = None,
) -> list[Scaling]:
    """The "standard" map, the "erfinv" map, or None, which at most centres."""
    n, d = len(X) if weights is None else weights.sum(), X.shape[1]
    low, high = column_ranges(X)
    if ranges is not None and ranges.far(np.array([low, high])).any():
        scalings = fit_scalings(ranges.drawn_in(X), names, centred, None, weights)
        return [replace(scaling, ranges=ranges) for scaling in scalings]
    constant = is_constant(low, high)
    width, middle = np.where(constant, 1.0, high - low), low / 2 + high / 2
    sums, squares = np.zeros(d), np.zeros(d)
    for rows in row_slices(len(X), 8 * d, 1 << 19):
        unit = standardised(X[rows], middle, width)
        weighted = unit if weights is None else unit * weights[rows, None]
        sums += weighted.sum(axis=0)
        squares += np.einsum("ij,ij->j", weighted, unit)
    mean = middle + width * sums / n
    deviation = width * np.sqrt(np.abs(squares / n - (sums / n) ** 2))
    # All of the weight may lie on rows that agree in a column.
    deviation = np.where(constant, 1.0, np.maximum(deviation, 1e-6 * width))
    maps = {
        None: (mean * centred, np.ones(d)),
        "standard": (mean, deviation),
        "erfinv": (middle, width),
    }
    return [Scaling(name, *maps[name], np.ones(d), round(n), ranges=ranges) for name in names]


def principal_scalings(X: np.ndarray, centring: Scaling, rng: np.random.Generator) -> list[Scaling]:
    """Projections on 2, 1 and 0.6 times as many axes as hold 90% of the variance, if those are few.

    They drop the noise of redundant columns, and shrink every later step.
    """
    rows = centring(X[np.sort(rng.choice(len(X), min(len(X), 4096), replace=False))])
    most = min(X.shape[1] // 3, 128)
    axes = rng.standard_normal((X.shape[1], 2 * most + 8))
    for _ in range(2):  # subspace iteration: the d × d covariance may be too large to form
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    squares, turn = principal_axes(rows @ axes)
    count = int(np.searchsorted(np.cumsum(squares), 0.9 * np.vdot(rows, rows))) + 1
    axes = axes @ turn
    return [
        replace(centring, name="principal", length=np.ones(k), projection=axes[:, :k].copy())
        for k in ((2 * count, count, math.ceil(0.6 * count)) if count <= most else ())
    ]
