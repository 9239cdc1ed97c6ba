"""What the solvers need of the hardware that holds a cluster."""

from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from raykern.kernels.base import Kernel
from raykern.linalg.cpu import CpuDevice
from raykern.parallel.threads import Item, Result


class Triangle(Protocol):
    """The factor L of G = L Lᵀ, where the device keeps it."""

    @property
    def least_pivot(self) -> float: ...

    @property
    def last_precisions(self) -> np.ndarray:
        """The end of G⁻¹'s diagonal, which depends on L's last rows and columns alone."""

    @property
    def nbytes(self) -> int: ...

    def solve(self, B: np.ndarray) -> np.ndarray:
        """G⁻¹ B, for B (m, t)."""


class Points(Protocol):
    """Centred points (m, d), on which the device computes."""

    def product(self, kernel: Kernel, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """K(queries, points) @ coef."""

    def diagonal(self, kernel: Kernel) -> np.ndarray:
        """k(x, x) at each point."""

    def cholesky(
        self, kernel: Kernel, ridge: np.ndarray, dtype: DTypeLike, n_last: int
    ) -> Triangle | None:
        """The factor of K + diag(ridge) with `n_last` precisions, or None if there is none."""

    def explained(self, kernel: Kernel, queries: np.ndarray, triangle: Any) -> np.ndarray:
        """|L⁻¹ k(points, query)|² for each query, in L's precision."""

    def extended(self, kernel: Kernel, ridge: np.ndarray, triangle: Any) -> Triangle | None:
        """As `cholesky`, from the factor of the first points, in O(m²) for each further one."""


class Device(Protocol):
    @property
    def factor_bytes(self) -> int | None:
        """For the factors that a worker keeps, if they are not in the host's memory."""

    def put(self, points: np.ndarray) -> Points: ...

    def map(
        self, function: Callable[[Item], Result], clusters: Sequence[Item], n_rows: int = 0
    ) -> Iterator[Result]:
        """The calls may run at once, on threads. `n_rows` bounds clusters not yet put."""


def open_device(name: str, worker: int = 0, n_workers: int = 1) -> Device:
    """NumPy for "cpu", and PyTorch for the others."""
    if name == "cpu":
        return CpuDevice()
    if find_spec("torch") is None:
        raise ImportError(
            f"device={name!r} needs PyTorch, which is not installed where the workers run. "
            "Install raykern with its `gpu` extra."
        )
    from raykern.linalg.torch_device import TorchDevice

    return TorchDevice(name.removeprefix("torch:"), worker, n_workers)
