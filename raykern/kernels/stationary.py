"""The kernels that users name."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import as_rows, require_same_columns
from raykern.kernels import blocks
from raykern.parallel.machine import require_memory


class Kernel(ABC):
    """A function of the distance r = |x − y| / length_scale, equal to 1 at r = 0."""

    length_scale: Any

    @property
    @abstractmethod
    def _form(self) -> int:
        """Which compiled profile of `blocks` this is."""

    def __post_init__(self) -> None:
        try:
            scale = np.asarray(self.length_scale, dtype=float)
        except (TypeError, ValueError):
            scale = np.array(np.nan)
        if scale.ndim > 1 or scale.size == 0 or not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError(
                "length_scale must be a positive number, or one for each column; "
                f"got {self.length_scale!r}."
            )
        frozen = tuple(scale.tolist()) if scale.ndim else float(scale)
        object.__setattr__(self, "length_scale", frozen)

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
        origin, scale = right.mean(axis=0), column_scales(self, left.shape[1])
        left, right = (left - origin) / scale, (right - origin) / scale
        return blocks.gram_block(self._form, left, right, blocks.squared_norms(right))

    def discrepancy(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The discrepancy matrix k(x, x) + k(y, y) − 2 k(x, y), (n, m)."""
        block = self(X, Y)
        return np.multiply(np.subtract(1, block, out=block), 2, out=block)


@dataclass(frozen=True)
class Gaussian(Kernel):
    """exp(−r²/2), with r = |x − y| / length_scale: scikit-learn's RBF.

    `length_scale` is one number, or one for each column.
    """

    length_scale: Any = 1.0

    @property
    def _form(self) -> int:
        return blocks.GAUSSIAN


@dataclass(frozen=True)
class Matern(Kernel):
    """exp(−s), (1 + s) exp(−s) or (1 + s + s²/3) exp(−s) for nu = 0.5, 1.5 or 2.5.

    Here s = √(2 nu) |x − y| / length_scale, and `length_scale` is one number, or one for each
    column. `metric="manhattan"` with `nu=0.5` is the L1 kernel, exp(−|x − y|₁ / length_scale).
    """

    nu: float = 1.5
    length_scale: Any = 1.0
    metric: str = "euclidean"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu!r}.")
        if self.metric not in ("euclidean", "manhattan"):
            raise ValueError(f"metric must be 'euclidean' or 'manhattan'; got {self.metric!r}.")
        if self.metric == "manhattan" and self.nu != 0.5:
            raise ValueError(
                "metric='manhattan' needs nu=0.5: with a larger nu it is not positive definite."
            )

    @property
    def _form(self) -> int:
        return blocks.L1 if self.metric == "manhattan" else blocks.MATERN12 + int(self.nu)


# In the order of the forms in `blocks`. Options and saved models use these names.
FAMILIES: dict[str, Gaussian | Matern] = {
    "gaussian": Gaussian(),
    "matern12": Matern(0.5),
    "matern32": Matern(1.5),
    "matern52": Matern(2.5),
    "l1": Matern(0.5, metric="manhattan"),
}


def family_name(form: int) -> str:
    return list(FAMILIES)[form]


def named_kernel(family: str, length_scale: Any = 1.0) -> Kernel:
    return replace(FAMILIES[family], length_scale=length_scale)


def column_scales(kernel: Kernel, n_columns: int) -> np.ndarray:
    """The kernel's length scale for each column, (n_columns,)."""
    scale = np.asarray(kernel.length_scale)
    if scale.size not in (1, n_columns):
        raise ValueError(
            f"The kernel has {scale.size} length scales, but the data has {n_columns} columns."
        )
    return np.broadcast_to(scale, (n_columns,))
