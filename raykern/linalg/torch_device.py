"""Any PyTorch device. Factors stay on it, and it works on many clusters at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import DTypeLike

from raykern.columns.moments import column_sizes
from raykern.kernels.base import Kernel
from raykern.linalg import torch_batches as batches
from raykern.linalg.cpu import CpuDevice, CpuPoints
from raykern.linalg.torch_gram import gram_blocks, stacked
from raykern.linalg.torch_limits import batch_bytes, free_bytes, require_device_memory
from raykern.parallel.chunks import row_slices
from raykern.parallel.lockstep import in_lockstep, request
from raykern.parallel.pool import CLUSTERS_AT_ONCE
from raykern.parallel.threads import Item, Result

TILE_CELLS = (
    1 << 24
)  # of one cluster's block; a GPU needs far larger tiles than a CPU's cache holds
FEW_QUERIES = 32  # whose product takes the host no longer than sending the points does


@dataclass(frozen=True)
class TorchTriangle:
    n_rows: int
    L: torch.Tensor  # after an identity, which pads it
    least_pivot: float
    last_precisions: np.ndarray

    @property
    def nbytes(self) -> int:
        return self.L.nbytes

    def kind(self, kernel: Kernel | None = None) -> batches.Kind:
        return batches.Kind(self.L.device, self.L.dtype, kernel, len(self.L))

    def solve(self, B: np.ndarray) -> np.ndarray:
        return request(batches.solutions, self.kind(), (self.L, B))


@dataclass(frozen=True)
class TorchPoints:
    """They are sent with each batch, which costs little beside their Gram blocks."""

    points: np.ndarray
    on_host: CpuPoints
    device: torch.device

    def product(self, kernel: Kernel, queries: np.ndarray, coef: np.ndarray) -> np.ndarray:
        if len(queries) <= FEW_QUERIES:
            return self.on_host.product(kernel, queries, coef)
        size, dtype = column_sizes(coef), _of_torch(self.points.dtype)  # float32 could overflow
        kind = batches.Kind(self.device, dtype, kernel, coef.shape[1])
        return self._by_tiles(batches.products, kind, queries, coef / size) * size

    def diagonal(self, kernel: Kernel) -> np.ndarray:
        return self.on_host.diagonal(kernel)

    def cholesky(
        self, kernel: Kernel, ridge: np.ndarray, dtype: DTypeLike, n_last: int
    ) -> TorchTriangle | None:
        kind = batches.Kind(self.device, _of_torch(dtype), kernel)
        factor = request(batches.factors, kind, (self.points, ridge, n_last))
        return factor and TorchTriangle(len(self.points), *factor)

    def explained(self, kernel: Kernel, queries: np.ndarray, triangle: TorchTriangle) -> np.ndarray:
        return self._by_tiles(batches.explained, triangle.kind(kernel), queries, triangle.L)

    def extended(
        self, kernel: Kernel, ridge: np.ndarray, triangle: TorchTriangle
    ) -> TorchTriangle | None:
        """One cluster at a time, since new rows reach few."""
        (old, m), like = (triangle.n_rows, len(self.points)), triangle.kind().like()
        require_device_memory(self.device, 3 * m * m * like.element_size(), m)
        block = gram_blocks(kernel, [self.points[old:]], [self.points], (m - old, m), like)[0]
        first = triangle.L[-old:, -old:].to(like.dtype)
        below = batches.forward(first, block[:, :old].T).T
        rest = block[:, old:] - below @ below.T
        rest.diagonal().add_(stacked([ridge[old:, None]], m - old, like).ravel())
        corner, failed = torch.linalg.cholesky_ex(rest)
        if failed:
            return None
        padding = torch.eye(-m % batches.SIZE_STEP, dtype=like.dtype, device=self.device)
        L = torch.block_diag(padding, first, corner)
        L[old - m :, -m : old - m] = below
        precisions = batches.last_precisions(L, len(triangle.last_precisions)).cpu().numpy()
        return TorchTriangle(m, L, float(L.diagonal()[-m:].min()) ** 2, precisions.astype(float))

    def _by_tiles(
        self, step: batches.Step, kind: batches.Kind, queries: np.ndarray, third: object
    ) -> np.ndarray:
        tiles = row_slices(len(queries), len(self.points), TILE_CELLS)
        return np.concatenate(
            [request(step, kind, (self.points, queries[rows], third)) for rows in tiles]
        )


def _of_torch(dtype: DTypeLike) -> torch.dtype:
    return getattr(torch, np.dtype(dtype).name)


class TorchDevice:
    """That of one of several workers, who take the GPUs in turn."""

    def __init__(self, name: str, worker: int = 0, n_workers: int = 1):
        self._device, self._largest, self._host = torch.device(name), 1, CpuDevice()
        self.factor_bytes: int | None = None
        if name != "cuda":
            return
        if not torch.cuda.is_available():
            lack = "finds no GPU" if torch.version.cuda else "was built without CUDA"
            raise RuntimeError(
                f"device='cuda' needs a GPU, and this PyTorch ({torch.__version__}) {lack}."
            )
        self._device = torch.device(name, worker % (count := torch.cuda.device_count()))
        # Half of what is free, so that batches and later models have room too.
        self.factor_bytes = int(free_bytes(self._device)) // (2 * -(-n_workers // count))

    def put(self, points: np.ndarray) -> TorchPoints:
        self._largest = max(self._largest, len(points))
        return TorchPoints(points, self._host.put(points), self._device)

    def map(
        self, function: Callable[[Item], Result], clusters: Sequence[Item], n_rows: int = 0
    ) -> Iterator[Result]:
        """As many at once as there is room for the factors of."""
        room = batch_bytes(self._device) // (8 * max(n_rows, self._largest) ** 2)
        for wave in row_slices(len(clusters), 1, min(room, CLUSTERS_AT_ONCE)):
            yield from in_lockstep(function, clusters[wave])
