"""The kernel fit as linear operators on the values at the rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from raykern.columns.checks import as_rows, require_option, require_same_columns
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import untuned_kernel
from raykern.linalg.operators import (
    center_solution,
    differentiation,
    evaluation,
    regularizer_rows,
    square_solution,
)


class KernelOperators:
    """Operators on f(X), through θ = (K(X, Y) + alpha R(X, Y))⁻¹ f(X), for X (n, d).

    Y is `centers`, or X itself. `regularizer` is R: a matrix, or a function such as a kernel.
    Without it the fit is kernel ridge regression. Only an m × m matrix is held, for m centres.
    """

    def __init__(
        self,
        X: ArrayLike,
        kernel: Kernel | str = "auto",
        alpha: float = 0.0,
        *,
        centers: ArrayLike | None = None,
        regularizer: Any = None,
    ):
        require_option("alpha", alpha, number_from=0)
        self._rows = rows = as_rows(X, "X")
        chosen = untuned_kernel(kernel, rows)
        Y = rows if centers is None else as_rows(centers, "centers")
        self._kernel, self._length = chosen.in_own_units(rows.shape[1])
        self._origin, alpha = chosen.origin_for(rows), alpha + chosen.white_noise(rows)
        self._centers, R = self._points(Y), regularizer_rows(regularizer, rows, Y)
        if centers is None:
            self._solution = square_solution(self._kernel, self._centers, alpha, R)
        else:
            points = self._points(rows)
            self._solution = center_solution(self._kernel, points, self._centers, alpha, R)

    def projection(self, Z: ArrayLike) -> LinearOperator:
        """(q, n): the fitted function at the rows of Z."""
        return evaluation(self._kernel, self._points(Z), self._centers) @ self._solution

    def gradient(self, Z: ArrayLike) -> LinearOperator:
        """(q d, n): its gradient at the rows of Z. Reshape a result to (q, d)."""
        return (
            differentiation(self._kernel, self._points(Z), self._centers, self._length)
            @ self._solution
        )

    def laplace_beltrami(self) -> LinearOperator:
        """(n, n): −∇ᵀ∇, with the gradient taken at the rows of X."""
        gradient = self.gradient(self._rows)
        return -(gradient.T @ gradient)

    def _points(self, Z: ArrayLike) -> np.ndarray:
        rows = as_rows(Z, "Z")
        require_same_columns(self._rows, rows)
        return (rows - self._origin) / self._length
