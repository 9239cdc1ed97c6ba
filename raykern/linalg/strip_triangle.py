"""A Cholesky factor in strips of rows, each of which goes as far as the diagonal."""

from dataclasses import dataclass

import numpy as np

from raykern.kernels import lanes
from raykern.kernels.compiled import Formula, largest_exponent
from raykern.kernels.strips import aligned_empty
from raykern.linalg.strip_loops import (
    Strips,
    eliminate,
    fill_gram,
    lay_out,
    solve_vector,
    substitute_back,
)

FEW_TARGETS = 2  # which are solved sooner one by one than in the lanes of a vector


def _height(array: np.ndarray) -> int:
    return lanes.BYTES // array.itemsize


def _empty_strips(like: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> Strips:
    ends = np.cumsum(stops - firsts) * _height(like)
    bases = ends - stops * _height(like)
    return Strips(aligned_empty(ends[-1] if len(ends) else 0, like.dtype), bases, firsts, stops)


@dataclass(frozen=True)
class StripTriangle:
    """L (m, m). The identity fills its last strip up."""

    strips: Strips
    size: int
    least_pivot: float
    last_precisions: np.ndarray

    @staticmethod
    def of(L: np.ndarray, n_last: int) -> "StripTriangle":
        """From the lower triangle of a column-major matrix."""
        return _triangle(_lower_strips(L), len(L), n_last)

    @staticmethod
    def factor(G: np.ndarray, n_last: int) -> "StripTriangle | None":
        return _factored(_lower_strips(G), len(G), n_last)

    @staticmethod
    def factor_at(
        formula: Formula, X: np.ndarray, diagonal: np.ndarray, n_last: int
    ) -> "StripTriangle | None":
        """Of a Euclidean kernel's K(X, X) with this diagonal, which never exists as a square."""
        (m, d), height, G = X.shape, _height(X), _empty_triangle(X)
        (padded := np.zeros((G.stops[-1], d), X.dtype))[:m] = X
        across = padded.reshape(-1, height, d).transpose(0, 2, 1).copy()
        fill_gram(formula, padded, across, G, largest_exponent(X.itemsize))
        G.values[G.bases[-1] :].reshape(-1, height)[:, (m - 1) % height + 1 :] = 0
        G.values[_diagonal_places(G)] = np.append(diagonal, np.ones(len(padded) - m))
        return _factored(G, m, n_last)

    @property
    def values(self) -> np.ndarray:
        return self.strips.values

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def unpack(self, L: np.ndarray) -> None:
        height = _height(self.values)
        for base, stop in zip(self.strips.bases, self.strips.stops):
            rows = L[stop - height : stop, :stop]
            strip = self.values[base : base + stop * height].reshape(stop, height)
            rows[:] = strip.T[: len(rows), : rows.shape[1]]

    def forward(self, B: np.ndarray) -> np.ndarray:
        """L⁻¹ B, for B (m, t)."""
        return self._in_lanes(B, False)

    def solve(self, B: np.ndarray) -> np.ndarray:
        """(L Lᵀ)⁻¹ B, for B (m, t)."""
        if B.shape[1] > FEW_TARGETS:
            return self._in_lanes(B, True)
        columns = np.zeros((B.shape[1], self.strips.stops[-1]), self.values.dtype)
        columns[:, : self.size] = B.T
        for column in columns:
            solve_vector(self.strips, column)
        return columns[:, : self.size].T

    def _in_lanes(self, B: np.ndarray, and_back: bool) -> np.ndarray:
        """B's columns become the rows of further strips."""
        (m, t), height, stop = B.shape, _height(self.values), self.strips.stops[-1]
        stops = np.full(-(-t // height), stop)
        rows = _empty_strips(self.values, 0 * stops, stops)
        strips = rows.values.reshape(len(stops), stop, height)
        strips[-1:], strips[:, m:] = 0, 0
        for s, strip in enumerate(strips):
            strip[:m, : t - s * height] = B[:, s * height : (s + 1) * height]
        eliminate(self.strips, rows, False)
        if and_back:
            substitute_back(self.strips, rows)
        return strips.transpose(1, 0, 2).reshape(stop, len(stops) * height)[:m, :t]


def _empty_triangle(rows: np.ndarray) -> Strips:
    stops = np.arange(0, len(rows), _height(rows)) + _height(rows)
    return _empty_strips(rows, 0 * stops, stops)


def _lower_strips(A: np.ndarray) -> Strips:
    lay_out(A.T, strips := _empty_triangle(A))
    return strips


def _diagonal_places(L: Strips) -> np.ndarray:
    height = _height(L.values)
    corners = L.bases + (L.stops - height) * height
    return (corners[:, None] + np.arange(height) * (height + 1)).ravel()


def _factored(G: Strips, size: int, n_last: int) -> StripTriangle | None:
    return _triangle(G, size, n_last) if eliminate(G, G, True) else None


def _triangle(L: Strips, size: int, n_last: int) -> StripTriangle:
    least = float(L.values[_diagonal_places(L)[:size]].min()) ** 2
    precisions = _precisions_from(L, size - n_last)[:n_last] if n_last else np.empty(0)
    return StripTriangle(L, size, least, precisions)


def _precisions_from(L: Strips, first: int) -> np.ndarray:
    """|L⁻¹ eᵢ|² for the unit vectors from `first` on. Each stays zero before its own strip."""
    height = _height(L.values)
    firsts = L.stops[first // height :] - height
    units = _empty_strips(L.values, firsts, np.full(len(firsts), L.stops[-1]))
    starts = units.bases + firsts * height
    units.values[:] = 0
    units.values[starts[:, None] + np.arange(height) * (height + 1)] = 1
    eliminate(L, units, False)
    squares = np.square(units.values, dtype=float).reshape(-1, height)
    return np.add.reduceat(squares, starts // height).ravel()[first % height :]
