"""A Cholesky factor in strips of rows, for a processor with 32 registers of 512 bits.

A strip holds one vector of rows, column after column, as far as its diagonal. BLAS would copy its
operands into such a form for every product, and is slow on the triangles in between.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from raykern.kernels import lanes
from raykern.kernels.strips import aligned_empty
from raykern.parallel.jit import inner_jit, jit

TILE = 8  # columns of a strip that are summed at once, in 16 registers
BLOCK = 256  # columns: a square of them stays in the second cache, and a strip's in the first
FEW_TARGETS = 2  # which are solved sooner one by one than in the lanes of a vector


class _Strips(NamedTuple):
    """Strip s has columns firsts[s] up to stops[s]. Column j starts at bases[s] + j × height."""

    values: np.ndarray
    bases: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray


def _height(array: np.ndarray) -> int:
    return lanes.BYTES // array.itemsize


def _empty_strips(like: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> _Strips:
    ends = np.cumsum(stops - firsts) * _height(like)
    bases = ends - stops * _height(like)
    return _Strips(aligned_empty(ends[-1] if len(ends) else 0, like.dtype), bases, firsts, stops)


@dataclass(frozen=True)
class StripTriangle:
    """L (m, m). The identity fills its last strip up."""

    strips: _Strips
    size: int
    least_pivot: float
    last_precisions: np.ndarray

    @staticmethod
    def of(L: np.ndarray, n_last: int) -> "StripTriangle":
        """From the lower triangle of a column-major matrix."""
        return _triangle(_lower_strips(L), len(L), n_last)

    @staticmethod
    def factor(G: np.ndarray, n_last: int) -> "StripTriangle | None":
        L = _lower_strips(G)
        return _triangle(L, len(G), n_last) if _eliminate(L, L, True) else None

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
            _solve_vector(self.strips, column)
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
        _eliminate(self.strips, rows, False)
        if and_back:
            _substitute_back(self.strips, rows)
        return strips.transpose(1, 0, 2).reshape(stop, len(stops) * height)[:m, :t]


def _lower_strips(A: np.ndarray) -> _Strips:
    stops = np.arange(0, len(A), _height(A)) + _height(A)
    _lay_out(A.T, strips := _empty_strips(A, 0 * stops, stops))
    return strips


def _triangle(L: _Strips, size: int, n_last: int) -> StripTriangle:
    height, i = _height(L.values), np.arange(size)
    least = float(L.values[L.bases[i // height] + i * height + i % height].min()) ** 2
    precisions = _precisions_from(L, size - n_last)[:n_last] if n_last else np.empty(0)
    return StripTriangle(L, size, least, precisions)


def _precisions_from(L: _Strips, first: int) -> np.ndarray:
    """|L⁻¹ eᵢ|² for the unit vectors from `first` on. Each stays zero before its own strip."""
    height = _height(L.values)
    firsts = L.stops[first // height :] - height
    units = _empty_strips(L.values, firsts, np.full(len(firsts), L.stops[-1]))
    starts = units.bases + firsts * height
    units.values[:] = 0
    units.values[starts[:, None] + np.arange(height) * (height + 1)] = 1
    _eliminate(L, units, False)
    squares = np.square(units.values, dtype=float).reshape(-1, height)
    return np.add.reduceat(squares, starts // height).ravel()[first % height :]


@jit()
def _lay_out(columns: np.ndarray, L: _Strips) -> None:
    m, height, values = len(columns), lanes.BYTES // columns.itemsize, L.values
    for s in range(len(L.bases)):
        base, first = L.bases[s], s * height
        for j in range(first):
            at = base + j * height
            column = lanes.load_before(columns, j * m + first, (j + 1) * m)
            lanes.store(values, at, column)
        for j in range(first, first + height):
            for i in range(first, first + height):
                values[base + j * height + i - first] = columns[j, i] if j <= i < m else i == j


@jit(error_model="numpy", _nrt=False)
def _eliminate(L: _Strips, rows: _Strips, is_factor: bool) -> bool:
    """rows ← rows L⁻ᵀ, a block of L at a time. If they are L's own, that turns G into its factor.

    Returns whether every pivot was positive.
    """
    start, size = rows.firsts[0] if len(rows.firsts) else 0, L.stops[-1]
    for block in range(start, size, BLOCK):
        for known in range(start, block + 1, BLOCK):
            for s in range(len(rows.bases)):
                first = max(known, rows.firsts[s])
                for j in range(max(block, first), min(block + BLOCK, rows.stops[s]), TILE):
                    tile = _less_known(
                        L, rows.values, rows.bases[s], j, first, min(known + BLOCK, j)
                    )
                    if known < block:
                        _store(rows.values, rows.bases[s], j, tile)
                    elif not _finish(L, rows.values, rows.bases[s], j, tile, is_factor):
                        return False
    return True


@inner_jit(inline="always")
def _tile(values: np.ndarray, base: int, j: int) -> tuple:
    zero = lanes.zeros(values)
    tile = zero, zero, zero, zero, zero, zero, zero, zero
    for c in range(TILE):
        at = base + (j + c) * (lanes.BYTES // values.itemsize)
        tile = tuple_setitem(tile, c, lanes.load(values, at))
    return tile


@inner_jit(inline="always")
def _store(values: np.ndarray, base: int, j: int, tile: tuple) -> None:
    for c in range(TILE):
        lanes.store(values, base + (j + c) * (lanes.BYTES // values.itemsize), tile[c])


@inner_jit(inline="always")
def _less(tile: tuple, column: lanes.Lanes, factors: np.ndarray, at: int, step: int) -> tuple:
    """tile[c] − column × factors[at + c × step]."""
    for c in range(TILE):
        tile = tuple_setitem(tile, c, tile[c] - column * factors[np.uintp(at + c * step)])
    return tile


@inner_jit(inline="always")
def _less_known(L: _Strips, values: np.ndarray, base: int, j: int, first: int, stop: int) -> tuple:
    """A strip's tile at column j, less the share of its solved columns from `first` to `stop`."""
    height = lanes.BYTES // values.itemsize
    tile, row = _tile(values, base, j), L.bases[j // height] + j % height
    for k in range(first, stop):
        tile = _less(tile, lanes.load(values, base + k * height), L.values, row + k * height, 1)
    return tile


@inner_jit(inline="always")
def _finish(
    L: _Strips, values: np.ndarray, base: int, j: int, tile: tuple, is_factor: bool
) -> bool:
    """Solve within the tile. On L's diagonal, each column first gives its pivot."""
    height = lanes.BYTES // values.itemsize
    row = L.bases[j // height] + j % height
    for c in range(TILE):
        at, factors = base + (j + c) * height, row + (j + c) * height
        if is_factor and base == L.bases[j // height]:
            lanes.store(values, at, tile[c])
            if not values[factors + c] > 0:
                return False
            pivot = np.sqrt(values[factors + c])
        else:
            pivot = L.values[factors + c]
        column = tile[c] * (1 / pivot)
        lanes.store(values, at, column)
        tile = _less(tile, column, L.values, factors, 1)
    return True


@jit(error_model="numpy", _nrt=False)
def _substitute_back(L: _Strips, rows: _Strips) -> None:
    """rows ← rows L⁻¹."""
    height, values = lanes.BYTES // L.values.itemsize, rows.values
    for s in range(len(L.bases) - 1, -1, -1):
        first, stop = s * height, (s + 1) * height
        for base in rows.bases:
            for j in range(stop - TILE, -1, -TILE):
                tile, row = _tile(values, base, j), L.bases[s] + j * height - first
                for i in range(max(first, j + TILE), stop):
                    column = lanes.load(values, base + i * height)
                    tile = _less(tile, column, L.values, row + i, height)
                if j < first:
                    _store(values, base, j, tile)
                    continue
                for back in range(TILE):
                    c = TILE - 1 - back
                    column = tile[c] * (1 / L.values[row + j + c + c * height])
                    lanes.store(values, base + (j + c) * height, column)
                    tile = _less(tile, column, L.values, row + j + c, height)


@jit(error_model="numpy", _nrt=False)
def _solve_vector(L: _Strips, x: np.ndarray) -> None:
    """x ← (L Lᵀ)⁻¹ x."""
    height, values = lanes.BYTES // x.itemsize, L.values
    for s in range(len(L.bases)):
        base, first = L.bases[s], s * height
        even, odd = lanes.load(x, first), lanes.zeros(x)
        for k in range(0, first, 2):
            even = even - lanes.load(values, base + k * height) * x[k]
            odd = odd - lanes.load(values, base + (k + 1) * height) * x[k + 1]
        lanes.store(x, first, even + odd)
        for k in range(first, first + height):
            x[k] /= values[base + k * height + k - first]
            for i in range(k + 1, first + height):
                x[i] -= values[base + k * height + i - first] * x[k]
    for s in range(len(L.bases) - 1, -1, -1):
        base, first = L.bases[s], s * height
        for k in range(first + height - 1, first - 1, -1):
            for i in range(k + 1, first + height):
                x[k] -= values[base + k * height + i - first] * x[i]
            x[k] /= values[base + k * height + k - first]
        solved = lanes.load(x, first)
        for k in range(first):
            x[k] -= lanes.total(lanes.load(values, base + k * height) * solved)
