"""Kernels that are only a function of two blocks of rows, such as scikit-learn's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from raykern.kernels.base import GradientTerm, Kernel, as_kernel
from raykern.parallel.chunks import row_slices

PAIRED_ROWS = 64  # pairs come from the diagonals of blocks; smaller ones would be mostly calls


@dataclass(frozen=True, repr=False)
class External(Kernel):
    function: Callable

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)

    def __reduce__(self) -> tuple:
        return as_kernel, (self.function,)

    def block(self, X: np.ndarray, Y: np.ndarray, Y_norms: np.ndarray | None = None) -> np.ndarray:
        # A copy, since the solvers write to it, and the function may have kept it.
        block = np.array(self.function(X, Y), X.dtype, order="C")
        if block.shape != (len(X), len(Y)):
            raise ValueError(
                f"The kernel {self!r} must return a {len(X)} × {len(Y)} block for {len(X)} and "
                f"{len(Y)} rows; it returned the shape {block.shape}."
            )
        if not np.isfinite(block).all():
            raise ValueError(f"The kernel {self!r} returned NaN or infinity.")
        return block

    def paired(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        runs = row_slices(len(X), 1, PAIRED_ROWS)
        return np.concatenate([self.block(X[r], Y[r]).diagonal() for r in runs], dtype=float)

    def white_noise(self, X: np.ndarray) -> float:
        """scikit-learn's WhiteKernel shows in `diag`, and never in a block of two arguments."""
        if not hasattr(self.function, "diag"):
            return 0.0
        variance = float(self.diagonal(X[:1])[0])
        noise = float(self.function.diag(X[:1])[0]) - variance
        return noise if noise > 1e-14 * abs(variance) else 0.0  # less is rounding

    def gradient_terms(self, Z: np.ndarray, X: np.ndarray) -> list[GradientTerm]:
        raise ValueError(
            f"The kernel {self!r} cannot give a gradient, since only its values are known. "
            "Write it as a subclass of raykern.kernels.Stationary, or take differences."
        )
