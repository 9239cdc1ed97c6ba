"""The fit as a linear map: θ = (K(X, Y) + α R(X, Y))⁻¹ f in the least-squares sense."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.linalg.cholesky import factorize
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.gradients import gradient_adjoint, gradient_product
from raykern.linalg.least_squares import pseudo_inverse_root
from raykern.linalg.tiles import gram_product
from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import require_memory

Product = Callable[[np.ndarray], np.ndarray]
Regularizer = Callable[[slice], np.ndarray]  # those rows of R


def linear_operator(shape: tuple[int, int], forward: Product, adjoint: Product) -> LinearOperator:
    """From two functions of float64 matrices."""

    def on_any(product: Product) -> Product:
        return lambda values: product(np.asarray(values, float).reshape(len(values), -1))

    there, back = on_any(forward), on_any(adjoint)
    return LinearOperator(
        shape, matvec=there, matmat=there, rmatvec=back, rmatmat=back, dtype=float
    )


def require_dense_room(count: int) -> None:
    require_memory(
        24 * count**2,
        f"A dense solve on {count:,} points",
        "Use fewer centres (n_centers), or MultiscaleRegressor.",
    )


def square_solution(
    kernel: Kernel, X: np.ndarray, alpha: float, R: Regularizer | None
) -> LinearOperator:
    """f ↦ θ, (n, n), where the centres are the rows. R is the identity unless given."""
    require_dense_room(len(X))
    if R is None:
        factor = factorize(kernel, CpuDevice().put(X), np.full(len(X), float(alpha)), False)
        return linear_operator((len(X), len(X)), factor.solve, factor.solve)
    lu = lu_factor(kernel.block(X, X) + alpha * R(slice(None)))
    if not lu[0].diagonal().all():
        raise ValueError(
            "K + alpha R is singular. Remove repeated rows, or change the regularizer."
        )
    return linear_operator(lu[0].shape, lambda f: lu_solve(lu, f), lambda g: lu_solve(lu, g, 1))


class CenterSolution:
    """f ↦ θ for centres Y (m, d), streamed over the rows X (n, d).

    Without R it minimises |K θ − f|² + alpha θᵀ K(Y, Y) θ, which for Y = X is the square fit.
    """

    def __init__(
        self, kernel: Kernel, X: np.ndarray, Y: np.ndarray, alpha: float, R: Regularizer | None
    ):
        require_dense_room(len(Y))
        self._kernel, self._X, self._Y, self._alpha, self._R = kernel, X, Y, alpha, R
        normal = (0.0 if R else alpha) * kernel.block(Y, Y)
        for _, block in self._blocks():
            normal += block.T @ block
        self._root = pseudo_inverse_root(normal)
        self.operator = linear_operator((len(Y), len(X)), self._forward, self._adjoint)

    def leverages(self, rows: np.ndarray) -> np.ndarray:
        """How much of each of these rows' fitted values comes from its own target."""
        block = self._kernel.block(self._X[rows], self._Y)
        return squared_norms(block @ self._root)

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in row_slices(len(self._X), 8 * len(self._Y), 32 << 20):
            block = self._kernel.block(self._X[rows], self._Y)
            yield rows, block + self._alpha * self._R(rows) if self._R else block

    def _forward(self, f: np.ndarray) -> np.ndarray:
        return self._root @ (
            self._root.T @ sum(block.T @ f[rows] for rows, block in self._blocks())
        )

    def _adjoint(self, g: np.ndarray) -> np.ndarray:
        solved = self._root @ (self._root.T @ g)
        return np.concatenate([block @ solved for _, block in self._blocks()])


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
