"""Compiled loops on strips: one vector of a matrix's rows each, stored column after column.

They suit a processor with 32 registers of 512 bits. BLAS would copy its operands into such a form
for every product, and is slow on the triangles in between.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from raykern.kernels import lanes
from raykern.kernels.compiled import Formula, profile
from raykern.parallel.jit import inner_jit, jit

TILE = 8  # columns of a strip that are summed at once, in 16 registers
BLOCK = 256  # columns: a square of them stays in the second cache, and a strip's in the first


class Strips(NamedTuple):
    """Strip s has columns firsts[s] up to stops[s]. Column j starts at bases[s] + j × height."""

    values: np.ndarray
    bases: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray


@jit()
def fill_gram(
    formula: Formula, X: np.ndarray, across: np.ndarray, K: Strips, cutoff: float
) -> None:
    """K(X, X), for points (m, d) that fill the strips. `across` has them as (strips, d, height)."""
    _, d, height = across.shape
    zero = lanes.zeros(X)
    for s in range(len(K.bases)):
        for j in range(0, K.stops[s], TILE):
            tile = zero, zero, zero, zero, zero, zero, zero, zero
            for k in range(d):
                coordinates = lanes.load(across, (s * d + k) * height)
                for c in range(TILE):
                    apart = coordinates - X[np.uintp(j + c), np.uintp(k)]
                    tile = tuple_setitem(tile, c, tile[c] + apart * apart)
            _store(K.values, K.bases[s], j, tile)
            start = K.bases[s] + j * height
            profile(formula, K.values, start, start + TILE * height, cutoff)


@jit()
def lay_out(columns: np.ndarray, L: Strips) -> None:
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
def eliminate(L: Strips, rows: Strips, is_factor: bool) -> bool:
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
def _less_known(L: Strips, values: np.ndarray, base: int, j: int, first: int, stop: int) -> tuple:
    """A strip's tile at column j, less the share of its solved columns from `first` to `stop`."""
    height = lanes.BYTES // values.itemsize
    tile, row = _tile(values, base, j), L.bases[j // height] + j % height
    for k in range(first, stop):
        tile = _less(tile, lanes.load(values, base + k * height), L.values, row + k * height, 1)
    return tile


@inner_jit(inline="always")
def _finish(L: Strips, values: np.ndarray, base: int, j: int, tile: tuple, is_factor: bool) -> bool:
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
def substitute_back(L: Strips, rows: Strips) -> None:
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
def solve_vector(L: Strips, x: np.ndarray) -> None:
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
