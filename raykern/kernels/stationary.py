"""Kernels that are a function of the distance: the base class, and the built-in ones."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.kernels.base import GradientTerm, Kernel
from raykern.kernels.compiled import Formula, distance_block, gram_block, largest_exponent

PEAK = 1e-9  # nearer than this, a point is at the peak of a kernel, whose gradient is taken as 0
STEP = 6e-6  # of central differences: the cube root of float64's precision


class Stationary(Kernel):
    """k(x, y) = profile(r), with r = |x − y| / length_scale. A subclass defines `profile`.

    `length_scale` is one number, or one for each column.
    """

    length_scale: Any = 1.0
    metric: str = "euclidean"

    def __init__(self, length_scale: ArrayLike = 1.0):
        self.length_scale = length_scale
        self.__post_init__()

    def __post_init__(self) -> None:
        object.__setattr__(self, "length_scale", _checked_length(self.length_scale))

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"

    @abstractmethod
    def profile(self, r: Any) -> Any:
        """The kernel's value at each of a NumPy array of scaled distances."""

    def block(self, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None = None) -> np.ndarray:
        if not self._is_unit:
            length = self.column_lengths(X.shape[1]).astype(X.dtype)
            X, Y, Y_norms = X / length, Y / length, None
        if self.is_built_in:
            return gram_block(self._formula(), X, Y, Y_norms)
        distances = distance_block(X, Y, self.is_manhattan, Y_norms)
        return self.values_at(distances if self.is_manhattan else np.sqrt(distances, out=distances))

    def paired(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        offsets = (X - Y) / self.column_lengths(X.shape[1])
        return self.values_at(np.linalg.norm(offsets, 1 if self.is_manhattan else None, axis=1))

    def diagonal(self, X: np.ndarray) -> np.ndarray:
        return np.full(len(X), self.values_at(np.zeros((1, 1))).item())

    def values_at(self, r: np.ndarray) -> np.ndarray:
        """`profile`, checked."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.profile(r), r.dtype, order="C")
        if values.shape != r.shape or not np.isfinite(values).all():
            raise ValueError(
                f"{type(self).__name__}.profile must return a finite number for each distance, "
                "0 included."
            )
        return values

    def gradient_terms(self, Z: np.ndarray, X: np.ndarray) -> list[GradientTerm]:
        length = 1.0 if self._is_unit else self.column_lengths(X.shape[1])
        if not self._is_unit:
            Z, X = Z / length, X / length
        distances = distance_block(Z, X, self.is_manhattan)
        derivative = partial((type(self) if self.is_built_in else Stationary)._derivative, self)
        if self.is_manhattan:
            return [GradientTerm(derivative(distances**2) * distances, length, manhattan=True)]
        return [GradientTerm(derivative(distances), length, manhattan=False)]

    def _derivative(self, squared: np.ndarray) -> np.ndarray:
        """k′(r) / r, from r². The built-in kernels know theirs; here it is from differences."""
        r = np.sqrt(squared, dtype=float)
        step = STEP * np.maximum(r, 1)
        rise = self.values_at(r + step) - self.values_at(np.abs(r - step))
        return rise / (2 * step * np.where(r > PEAK, r, np.inf))

    def _formula(self) -> Formula:
        raise TypeError("Only the built-in kernels are compiled.")

    @property
    def is_built_in(self) -> bool:
        """False for a subclass with a profile of its own, which the inherited fast path ignores."""
        return type(self).profile in (Gaussian.profile, Matern.profile)

    @property
    def formula(self) -> Formula | None:
        return self._formula() if self.is_built_in and self._is_unit else None

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def is_manhattan(self) -> bool:
        if self.metric not in ("euclidean", "manhattan"):
            raise ValueError(f"metric must be 'euclidean' or 'manhattan'; got {self.metric!r}.")
        return self.metric == "manhattan"

    @property
    def _is_unit(self) -> bool:
        return isinstance(self.length_scale, float) and self.length_scale == 1

    def column_lengths(self, n_columns: int) -> np.ndarray:
        scale = np.asarray(_checked_length(self.length_scale))
        if scale.size not in (1, n_columns):
            raise ValueError(
                f"The kernel has {scale.size} length scales, but the data has {n_columns} columns."
            )
        return np.broadcast_to(scale, (n_columns,))

    def with_length(self, length_scale: ArrayLike) -> "Stationary":
        """A user's kernel is left as it is, since its profile may read its own length scale."""
        length_scale = 1.0 if np.all(np.equal(length_scale, 1)) else length_scale
        if not self.is_built_in:
            return _Rescaled(self, length_scale)
        if isinstance(self, Matern):
            return Matern(self.nu, length_scale, self.metric)
        return Gaussian(length_scale)


class _Rescaled(Stationary):
    def __init__(self, kernel: Stationary, length_scale: ArrayLike):
        super().__init__(length_scale)
        self.kernel, self.metric = kernel, kernel.metric

    def __repr__(self) -> str:
        return repr(self.kernel)

    def profile(self, r: Any) -> Any:
        return self.kernel.values_at(r)


def _checked_length(length_scale: ArrayLike) -> float | tuple[float, ...]:
    try:
        scale = np.asarray(length_scale, dtype=float)
    except (TypeError, ValueError):
        scale = np.array(np.nan)
    if scale.ndim > 1 or scale.size == 0 or not np.all(np.isfinite(scale) & (scale > 0)):
        raise ValueError(
            f"length_scale must be a positive number, or one for each column; got {length_scale!r}."
        )
    return tuple(scale.tolist()) if scale.ndim else float(scale)


def _exp(x: Any) -> Any:
    """The built-in profiles take PyTorch's tensors too, so that a GPU runs the same formula."""
    return x.exp() if hasattr(x, "exp") else np.exp(x)


@dataclass(frozen=True)
class Gaussian(Stationary):
    """exp(−r²/2), with r = |x − y| / length_scale: scikit-learn's RBF."""

    length_scale: Any = 1.0

    def profile(self, r: Any) -> Any:
        return _exp(-(r**2) / 2)

    def _derivative(self, squared: np.ndarray) -> np.ndarray:
        return -np.exp(-squared / 2)

    def _formula(self) -> Formula:
        return Formula(0.5)


@dataclass(frozen=True)
class Matern(Stationary):
    """exp(−s), (1 + s) exp(−s) or (1 + s + s²/3) exp(−s) for nu = 0.5, 1.5 or 2.5.

    Here s = √(2 nu) |x − y| / length_scale. `metric="manhattan"` with `nu=0.5` is the L1 kernel,
    exp(−|x − y|₁ / length_scale).
    """

    nu: float = 1.5
    length_scale: Any = 1.0
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu!r}.")
        if self.is_manhattan and self.nu != 0.5:
            raise ValueError(
                "metric='manhattan' needs nu=0.5: with a larger nu it is not positive definite."
            )

    def profile(self, r: Any) -> Any:
        s = (2 * self.nu) ** 0.5 * r
        return _exp(-s) * (1 if self.nu == 0.5 else 1 + s if self.nu == 1.5 else 1 + s + s * s / 3)

    def _derivative(self, squared: np.ndarray) -> np.ndarray:
        s = np.sqrt(2 * self.nu * squared)
        if self.nu == 0.5:
            return -np.exp(-s) / np.where(s > PEAK, s, np.inf)
        decay = np.exp(-np.minimum(s, largest_exponent(s.itemsize)))
        return decay * -(3 if self.nu == 1.5 else 5 / 3 * (1 + s))

    def _formula(self) -> Formula:
        a, b = float(self.nu > 1), float(self.nu > 2) / 3
        return Formula(2 * float(self.nu), not self.is_manhattan, a, b, self.is_manhattan)
