"""What every kernel can do, and sums, products and multiples of kernels."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import as_rows, require_same_columns
from raykern.kernels.compiled import Formula
from raykern.parallel.machine import require_memory


class GradientTerm(NamedTuple):
    """One term of ∇k(zᵢ, xⱼ): factors[i, j] × (zᵢ − xⱼ) / length², or × its sign / length."""

    factors: np.ndarray
    length: float | np.ndarray
    manhattan: bool


class Kernel(ABC):
    """Calls, `discrepancy`, + and * are public. The rest serves the solvers, on checked arrays."""

    __array_ufunc__ = None  # so that a NumPy number times a kernel comes to __rmul__

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The Gram block k(X[i], Y[j]) in float64, (n, m), for X (n, d) and Y (m, d) or X."""
        left = as_rows(X, "X")
        right = left if Y is None else as_rows(Y, "Y")
        require_same_columns(left, right)
        require_memory(
            8 * len(left) * len(right),
            f"A Gram block of {len(left):,} × {len(right):,}",
            "Ask for it in pieces, or use MultiscaleRegressor, which never builds it.",
        )
        origin = self.origin_for(right)
        return self.block(left - origin, right - origin)

    def discrepancy(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The discrepancy matrix k(x, x) + k(y, y) − 2 k(x, y), (n, m)."""
        block, kernel = self(X, Y), as_kernel(self)
        left, right = as_rows(X, "X"), as_rows(X if Y is None else Y, "Y")
        block *= -2
        block += kernel.diagonal(left)[:, None] + kernel.diagonal(right)
        return block

    def __add__(self, other: object) -> "Kernel":
        if callable(other):
            return Combined("sum", as_kernel(self), as_kernel(other))
        return NotImplemented

    def __radd__(self, other: object) -> "Kernel":
        return as_kernel(other) + self if callable(other) else NotImplemented

    def __mul__(self, other: object) -> "Kernel":
        if callable(other):
            return Combined("product", as_kernel(self), as_kernel(other))
        return self.__rmul__(other)

    def __rmul__(self, other: object) -> "Kernel":
        if not isinstance(other, Real):
            return as_kernel(other) * self if callable(other) else NotImplemented
        if not 0 < float(other) < np.inf:
            raise ValueError(
                f"A kernel can only be multiplied by a positive number; got {other!r}."
            )
        return Combined("product", float(other), as_kernel(self))

    @abstractmethod
    def block(self, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None = None) -> np.ndarray:
        """K(X, Y), (n, m), for row-major X and Y of one dtype. Y_norms, |y|², may save time."""

    @abstractmethod
    def paired(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """k(X[i], Y[i]) in float64, (n,)."""

    def diagonal(self, X: np.ndarray) -> np.ndarray:
        return self.paired(X, X)

    def white_noise(self, X: np.ndarray) -> float:
        """A variance that the kernel adds to training rows alone, as a ridge does."""
        return 0.0

    @abstractmethod
    def gradient_terms(self, Z: np.ndarray, X: np.ndarray) -> list[GradientTerm]:
        """The terms that add up to the gradient in the first argument."""

    def combine(self, evaluate: Callable[[Any], Any]) -> Any:
        """The kernel's expression, with `evaluate(term)` in place of each simple kernel."""
        return evaluate(self)

    def terms(self) -> list[Any]:
        return [self]

    @property
    def formula(self) -> Formula | None:
        """What the compiled loops need, if they can stand in for `block`."""
        return None

    @property
    def is_stationary(self) -> bool:
        """Whether it is known to depend on x − y alone. Other kernels see the rows unmoved."""
        return False

    def origin_for(self, X: np.ndarray) -> np.ndarray:
        """The point to take off X. Distances come from inner products, so near zero is best."""
        return X.mean(axis=0).astype(X.dtype) * self.is_stationary

    def in_own_units(self, n_columns: int) -> tuple["Kernel", np.ndarray]:
        """(k₁, units), with k(x, y) = k₁(x / units, y / units), and a least length scale of 1."""
        if not self.is_stationary:
            return self, np.ones(n_columns)
        lengths = [term.column_lengths(n_columns) for term in self.terms()]
        units = min(lengths, key=lambda length: np.log(length).sum())
        return self.in_units_of(units), units

    def in_units_of(self, units: np.ndarray) -> "Kernel":
        """The kernel for rows that were divided by `units`, which are 1 unless it is stationary."""
        if not self.is_stationary:
            return self
        return self.combine(lambda term: term.with_length(term.column_lengths(len(units)) / units))


def as_kernel(kernel: Callable) -> Kernel:
    """Any callable as a `Kernel`. One that overrides the call is trusted over what it inherits."""
    from raykern.kernels.external import External  # which is itself a Kernel

    if isinstance(kernel, Kernel) and type(kernel).__call__ is Kernel.__call__:
        return kernel
    return External(kernel)


OPERATORS = {"sum": operator.add, "product": operator.mul}


@dataclass(frozen=True, repr=False)
class Combined(Kernel):
    """The sum or product of two kernels, or the product of a number and a kernel."""

    operation: str
    left: Kernel | float
    right: Kernel

    def __repr__(self) -> str:
        if self.operation == "sum":
            return f"{self.left!r} + {self.right!r}"
        parts = self.left, self.right
        return " * ".join(
            f"({p!r})" if getattr(p, "operation", "") == "sum" else repr(p) for p in parts
        )

    def __reduce__(self) -> tuple:
        return OPERATORS[self.operation], (self.left, self.right)

    def combine(self, evaluate: Callable[[Any], Any]) -> Any:
        left = self.left.combine(evaluate) if isinstance(self.left, Kernel) else self.left
        return OPERATORS[self.operation](left, self.right.combine(evaluate))

    def terms(self) -> list[Any]:
        return (self.left.terms() if isinstance(self.left, Kernel) else []) + self.right.terms()

    @property
    def length_scale(self) -> Any:
        """That of the first term, so that a tuned kernel has one even if it is a sum."""
        return self.terms()[0].length_scale

    @property
    def is_stationary(self) -> bool:
        return all(term.is_stationary for term in self.terms())

    def block(self, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None = None) -> np.ndarray:
        return self.combine(lambda term: term.block(X, Y, Y_norms))

    def paired(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        return self.combine(lambda term: term.paired(X, Y))

    def white_noise(self, X: np.ndarray) -> float:
        noisy = self.combine(lambda term: term.diagonal(X[:1]) + term.white_noise(X))
        return float((noisy - self.diagonal(X[:1]))[0])

    def gradient_terms(self, Z: np.ndarray, X: np.ndarray) -> list[GradientTerm]:
        def times(kernel: Kernel, weights: float | np.ndarray) -> list[GradientTerm]:
            return [t._replace(factors=t.factors * weights) for t in kernel.gradient_terms(Z, X)]

        left, right = self.left, self.right
        if not isinstance(left, Kernel):
            return times(right, left)
        if self.operation == "sum":
            return left.gradient_terms(Z, X) + right.gradient_terms(Z, X)
        return times(left, right.block(Z, X)) + times(right, left.block(Z, X))
