"""The fit as a linear map: θ = (K(X, Y) + α R(X, Y))⁻¹ f in the least-squares sense."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator

from raykern.columns.checks import as_rows
from raykern.kernels.base import Kernel
from raykern.linalg.cholesky import factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.gradients import gradient_adjoint, gradient_product
from raykern.linalg.least_squares import (
    KernelBasis,
    RowsOfMatrix,
    feature_blocks,
    normal_equations,
    solve_normal_equations,
)
from raykern.linalg.tiles import gram_product
from raykern.parallel.machine import require_memory

Product = Callable[[np.ndarray], np.ndarray]
Regularizer = RowsOfMatrix


def linear_operator(shape: tuple[int, int], forward: Product, adjoint: Product) -> LinearOperator:
    """From two functions of float64 matrices."""

    def on_any(product: Product) -> Product:
        return lambda values: product(np.asarray(values, float).reshape(len(values), -1))

    A, At = on_any(forward), on_any(adjoint)
    return LinearOperator(shape, matvec=A, matmat=A, rmatvec=At, rmatmat=At, dtype=float)


def require_dense_room(count: int) -> None:
    require_memory(
        24 * count**2,
        f"A dense solve on {count:,} points",
        "Use fewer centres (n_centers), or MultiscaleRegressor.",
    )


def square_solution(
    kernel: Kernel, X: np.ndarray, alpha: float | np.ndarray, R: Regularizer | None
) -> LinearOperator:
    """f ↦ θ, (n, n), where the centres are the rows. R is the identity unless given, and each row
    may have its own alpha."""
    require_dense_room(len(X))
    ridges = alpha * np.ones(len(X))
    if R is None:
        factor = factorize(kernel, CpuDevice().put(X), ridges, False)
        return linear_operator((len(X), len(X)), factor.solve, factor.solve)
    lu = lu_factor(kernel.block(X, X) + ridges[:, None] * R(slice(None)))
    if not lu[0].diagonal().all():
        raise ValueError(
            "K + alpha R is singular. Remove repeated rows, or change the regularizer."
        )
    return linear_operator(lu[0].shape, lambda f: lu_solve(lu, f), lambda g: lu_solve(lu, g, 1))


def center_solution(
    kernel: Kernel, X: np.ndarray, Y: np.ndarray, alpha: float, R: Regularizer | None
) -> LinearOperator:
    """f ↦ θ, (m, n), for centres Y (m, d), streamed over the rows X (n, d)."""
    basis, added = KernelBasis(kernel, Y, 1.0), _times(alpha, R)
    root = solve_on_centers(basis, X, X[:, :0], alpha, R)[1]

    def forward(f: np.ndarray) -> np.ndarray:
        return root @ (root.T @ sum(b.T @ f[rows] for rows, b in feature_blocks(basis, X, added)))

    def adjoint(g: np.ndarray) -> np.ndarray:
        solved = root @ (root.T @ g)
        return np.concatenate([block @ solved for _, block in feature_blocks(basis, X, added)])

    return linear_operator((len(Y), len(X)), forward, adjoint)


def solve_on_centers(
    basis: KernelBasis,
    X: np.ndarray,
    f: np.ndarray,
    alpha: float,
    R: Regularizer | None,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """As `solve_normal_equations`, for |(K + alpha R) θ − f|².

    Without R it minimises |K θ − f|² + alpha θᵀ K(Y, Y) θ, which for Y = X is the square fit.
    """
    require_dense_room(len(basis))
    sums = normal_equations(basis, X, f, _times(alpha, R), weights)
    return solve_normal_equations(basis, sums, 0.0 if R else alpha)


def _times(alpha: float, R: Regularizer | None) -> Regularizer | None:
    return None if R is None else lambda rows: alpha * R(rows)


def evaluation(kernel: Kernel, Z: np.ndarray, Y: np.ndarray) -> LinearOperator:
    """θ ↦ K(Z, Y) θ."""
    return linear_operator(
        (len(Z), len(Y)),
        lambda c: gram_product(kernel, Z, Y, c),
        lambda g: gram_product(kernel, Y, Z, g),
    )


def differentiation(
    kernel: Kernel, Z: np.ndarray, Y: np.ndarray, length: np.ndarray
) -> LinearOperator:
    """θ ↦ (∇K)(Z, Y) θ, with the d derivatives at each z consecutive, per unit of `length` × z."""
    n, d = Z.shape

    def forward(coef: np.ndarray) -> np.ndarray:
        return (gradient_product(kernel, Z, Y, coef) / length).transpose(0, 2, 1).reshape(n * d, -1)

    def adjoint(fields: np.ndarray) -> np.ndarray:
        return gradient_adjoint(kernel, Z, Y, fields.reshape(n, d, -1).transpose(0, 2, 1) / length)

    return linear_operator((n * d, len(Y)), forward, adjoint)


def regularizer_rows(regularizer: Any, X: np.ndarray, Y: np.ndarray) -> Regularizer | None:
    """A user's R(X, Y), checked, and read a run of rows at a time."""
    if regularizer is None:
        return None
    matrix = None if callable(regularizer) else as_rows(regularizer, "regularizer")

    def block(rows: slice) -> np.ndarray:
        R = as_rows(regularizer(X[rows], Y), "regularizer") if matrix is None else matrix[rows]
        if R.shape != (len(X[rows]), len(Y)) or (matrix is not None and len(matrix) != len(X)):
            raise ValueError(f"regularizer must give {len(X)} × {len(Y)}: rows by centres.")
        return R

    return block
