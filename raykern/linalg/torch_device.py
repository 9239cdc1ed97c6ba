"""Any PyTorch device. Rows and factors stay on it; only queries and answers cross to the host."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import DTypeLike

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import CANCELLATION, largest_exponent
from raykern.kernels.stationary import Stationary
from raykern.linalg.torch_limits import exact_dtype, require_device_memory
from raykern.parallel.chunks import row_slices

TILE_BYTES = 64 << 20  # a GPU needs far larger tiles than a CPU's cache holds


def gram_block(kernel: Kernel, X: torch.Tensor, Y: torch.Tensor) -> torch.Tensor:
    """As `kernel.block`. Users write for NumPy, so their code runs on the host."""

    X, Y = (rows.to(exact_dtype(rows.dtype)) for rows in (X, Y))

    def evaluate(term: Kernel) -> torch.Tensor:
        if not isinstance(term, Stationary):
            return _like(term.block(X.cpu().numpy(), Y.cpu().numpy()), X)
        length = _like(term.column_lengths(X.shape[1]), X)
        r = _distances(X / length, Y / length, term.is_manhattan)
        if not term.is_built_in:
            return _like(term.values_at(r.cpu().numpy()), X)
        return term.profile(r).clamp_(min=math.exp(-largest_exponent(X.element_size())))

    return kernel.combine(evaluate)


def _distances(X: torch.Tensor, Y: torch.Tensor, manhattan: bool) -> torch.Tensor:
    if manhattan:
        return torch.cdist(X, Y, p=1)
    size = X.square().sum(1)[:, None] + Y.square().sum(1)
    squared = torch.addmm(size, X, Y.T, alpha=-2)
    rows, columns = (squared < CANCELLATION * size).nonzero(as_tuple=True)
    for part in row_slices(len(rows), 8 * X.shape[1], TILE_BYTES):
        squared[rows[part], columns[part]] = (X[rows[part]] - Y[columns[part]]).square().sum(1)
    return squared.sqrt_()


def _exact(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to(exact_dtype(tensor.dtype))


def _like(array: np.ndarray, tensor: torch.Tensor) -> torch.Tensor:
    return torch.tensor(np.ascontiguousarray(array), dtype=tensor.dtype, device=tensor.device)


@dataclass(frozen=True)
class TorchTriangle:
    L: torch.Tensor
    least_pivot: float
    last_precisions: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.L.nbytes

    def solve(self, B: np.ndarray) -> np.ndarray:
        L = _exact(self.L)
        return torch.cholesky_solve(_like(B, L), L).cpu().numpy()


@dataclass(frozen=True)
class TorchPoints:
    points: torch.Tensor

    def product(self, kernel: Kernel, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        X = _exact(_like(queries, self.points))
        weights = _like(coef, X)
        tiles = row_slices(len(X), 8 * len(self.points), TILE_BYTES)
        out = torch.cat([gram_block(kernel, X[rows], self.points) @ weights for rows in tiles])
        return out.cpu().numpy().astype(float)

    def diagonal(self, kernel: Kernel) -> np.ndarray:
        if kernel.is_stationary:  # it is the same everywhere, so one point will do
            return kernel.diagonal(self.points[:1].cpu().numpy()).repeat(len(self.points))
        return kernel.diagonal(self.points.cpu().numpy())

    def cholesky(
        self, kernel: Kernel, ridge: np.ndarray, dtype: DTypeLike, n_last: int
    ) -> TorchTriangle | None:
        points = self.points.to(exact_dtype(getattr(torch, np.dtype(dtype).name)))
        m = len(points)
        _require_room(points, m)
        K = points.new_empty((m, m))
        for rows in row_slices(m, 8 * m, TILE_BYTES):
            K[rows] = gram_block(kernel, points[rows], points)
        K.diagonal().add_(_like(ridge, K))
        L, failed = torch.linalg.cholesky_ex(K)
        return None if failed else _triangle(L, n_last)

    def explained(self, kernel: Kernel, queries: np.ndarray, triangle: TorchTriangle) -> np.ndarray:
        X = _like(queries, self.points)
        tiles = row_slices(len(X), 8 * len(self.points), TILE_BYTES)
        parts = (_forward(triangle.L, gram_block(kernel, self.points, X[rows])) for rows in tiles)
        return torch.cat([part.square().sum(0) for part in parts]).cpu().numpy()

    def extended(
        self, kernel: Kernel, ridge: np.ndarray, triangle: TorchTriangle
    ) -> TorchTriangle | None:
        old = len(triangle.L)
        _require_room(triangle.L, len(self.points))
        block = gram_block(kernel, self.points, self.points[old:]).to(exact_dtype(triangle.L.dtype))
        below = _forward(triangle.L, block[:old]).T
        rest = block[old:] + torch.diag(_like(ridge[old:], block)) - below @ below.T
        corner, failed = torch.linalg.cholesky_ex(rest)
        L = torch.block_diag(_exact(triangle.L), corner)
        L[old:, :old] = below
        return None if failed else _triangle(L, len(triangle.last_precisions))


def _require_room(like: torch.Tensor, m: int) -> None:
    """For a Gram matrix, its factor, and the tiles that a kernel's formula goes through."""
    size = m * m * like.element_size()
    require_device_memory(like.device, 2 * size + 6 * min(size, TILE_BYTES), m)


def _forward(L: torch.Tensor, B: torch.Tensor) -> torch.Tensor:
    L = _exact(L)
    return torch.linalg.solve_triangular(L, B.to(L.dtype), upper=False)


def _triangle(L: torch.Tensor, n_last: int) -> TorchTriangle:
    precisions = torch.cholesky_inverse(L[len(L) - n_last :, len(L) - n_last :]).diagonal()
    return TorchTriangle(L, float(L.diagonal().min()) ** 2, precisions.cpu().double().numpy())


class TorchDevice:
    def __init__(self, name: str):
        if name == "cuda" and not torch.cuda.is_available():
            lack = "finds no GPU" if torch.version.cuda else "was built without CUDA"
            raise RuntimeError(
                f"device='cuda' needs a GPU, and this PyTorch ({torch.__version__}) {lack}."
            )
        self._device = torch.device(name)

    def put(self, points: np.ndarray) -> TorchPoints:
        return TorchPoints(torch.tensor(points, device=self._device))
