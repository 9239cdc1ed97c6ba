"""In-place BLAS and LAPACK on views of column-major arrays.

SciPy's Python wrappers copy a block of a larger matrix and hold the interpreter lock. These
call the same library through its C entry points, which do neither. Triangles are lower.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(library: str, name: str, n_arguments: int) -> Callable[..., None]:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(library: str, name: str, dtype: np.dtype, *arguments: object) -> None:
    """Call a routine. A matrix argument stands for its address and its leading dimension.

    Integers have 64 bits, as an ILP64 build needs. Another build reads their first 32, which hold
    the same value on a little-endian processor.
    """
    prefix, real = ("s", ctypes.c_float) if dtype == np.float32 else ("d", ctypes.c_double)
    pointers: list[object] = []
    for value in arguments:
        if isinstance(value, np.ndarray):
            pointers.append(value.ctypes.data)
            if value.ndim == 2:
                leading = max(value.strides[1] // value.itemsize, len(value), 1)
                pointers.append(ctypes.byref(ctypes.c_int64(leading)))
        elif isinstance(value, float):
            pointers.append(ctypes.byref(real(value)))
        elif isinstance(value, int):
            pointers.append(ctypes.byref(ctypes.c_int64(value)))
        else:
            pointers.append(value)
    _routine(library, prefix + name, len(pointers))(*pointers)


def _lapack(name: str, dtype: np.dtype, *arguments: object) -> bool:
    info = np.zeros(1, np.int64)
    _call("lapack", name, dtype, *arguments, info)
    return not info[0]


def inner_products(X: np.ndarray, C: np.ndarray) -> None:
    """C ← X Xᵀ, in the lower triangle alone. X is (n, d) and, unlike C, row-major."""
    _call("blas", "syrk", C.dtype, b"L", b"T", *X.shape, 1.0, X.T, 0.0, C)


def add_square(A: np.ndarray, C: np.ndarray) -> None:
    """C ← C + Aᵀ A, in the lower triangle alone. A is (k, n) and, unlike C, row-major."""
    _call("blas", "syrk", C.dtype, b"L", b"N", *A.T.shape, 1.0, A.T, 1.0, C)


def subtract_product(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> None:
    """C ← C − A Bᵀ. A is (m, k) and B is (n, k), in any order."""
    A, B = np.asfortranarray(A, C.dtype), np.asfortranarray(B, C.dtype)
    _call("blas", "gemm", C.dtype, b"N", b"T", *C.shape, A.shape[1], -1.0, A, B, 1.0, C)


def cholesky(A: np.ndarray) -> bool:
    """Overwrite A's lower triangle with its factor; False if A is not positive definite."""
    return _lapack("potrf", A.dtype, b"L", len(A), A)


def invert_triangle(L: np.ndarray) -> None:
    """L ← L⁻¹, in the lower triangle alone."""
    _lapack("trtri", L.dtype, b"L", b"N", len(L), L)


def invert_from_factor(L: np.ndarray) -> None:
    """L ← (L Lᵀ)⁻¹, in the lower triangle alone."""
    _lapack("potri", L.dtype, b"L", len(L), L)


def pack_triangle(L: np.ndarray) -> np.ndarray:
    """The lower triangle in LAPACK's rectangular full packed form: half the memory."""
    packed = np.empty(len(L) * (len(L) + 1) // 2, L.dtype)
    _lapack("trttf", L.dtype, b"N", b"L", len(L), L, packed)
    return packed


def solve_packed(packed: np.ndarray, B: np.ndarray) -> None:
    """B ← (L Lᵀ)⁻¹ B, for a packed L. B is (n, t)."""
    if B.shape[1] > 1 or len(B) < 2:
        _lapack("pftrs", B.dtype, b"N", b"L", *B.shape, packed, B)
    else:  # which would spend most of its time on copying L for a matrix product
        _solve_packed_vector(packed, B[:, 0])


def _solve_packed_vector(packed: np.ndarray, b: np.ndarray) -> None:
    """The packed form holds L = [[A, 0], [C, D]] as A, with C below it and Dᵀ above it."""
    half, odd = (len(b) + 1) // 2, len(b) % 2
    columns, (top, bottom) = packed.reshape(half, -1).T, np.split(b, [half])
    A, C, D = columns[1 - odd :][:half], columns[1 - odd + half :], columns[: half - odd, odd:]
    _call("blas", "trsv", b.dtype, b"L", b"N", b"N", len(A), A, top, 1)
    _call("blas", "gemv", b.dtype, b"N", *C.shape, -1.0, C, top, 1, 1.0, bottom, 1)
    _call("blas", "trsv", b.dtype, b"U", b"T", b"N", len(D), D, bottom, 1)
    _call("blas", "trsv", b.dtype, b"U", b"N", b"N", len(D), D, bottom, 1)
    _call("blas", "gemv", b.dtype, b"T", *C.shape, -1.0, C, bottom, 1, 1.0, top, 1)
    _call("blas", "trsv", b.dtype, b"L", b"T", b"N", len(A), A, top, 1)


def forward_packed(packed: np.ndarray, B: np.ndarray) -> None:
    """B ← L⁻¹ B, for a packed L. B is (n, t)."""
    _call("lapack", "tfsm", B.dtype, b"N", b"L", b"L", b"N", b"N", *B.shape, 1.0, packed, B)


def unpack_triangle(packed: np.ndarray, L: np.ndarray) -> None:
    _lapack("tfttr", L.dtype, b"N", b"L", len(L), packed, L)
