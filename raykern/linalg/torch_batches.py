"""The solvers' steps for many clusters at once. Each waits for the device once, at its end."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import numpy as np
import torch

from raykern.linalg.torch_gram import gram_blocks, is_built_in, stacked
from raykern.linalg.torch_limits import batch_bytes, exact_dtype, require_device_memory
from raykern.parallel.chunks import row_slices

SIZE_STEP = 128  # factors are padded to a multiple, so that those of other batches stack with them
TEMPORARIES = 6  # tensors of a Gram block's size, which a kernel's formula holds at once


@dataclass(frozen=True)
class Kind:
    """What the requests of a batch share."""

    device: torch.device
    dtype: torch.dtype
    kernel: Any = field(compare=False)
    size: int = 0  # of their padded factors, or else the number of their targets
    _kernel_key: object = field(init=False)

    def __post_init__(self) -> None:
        """A user's kernel may not be hashable."""
        is_ours = self.kernel is None or is_built_in(self.kernel)
        object.__setattr__(self, "_kernel_key", self.kernel if is_ours else id(self.kernel))

    def like(self) -> torch.Tensor:
        return torch.empty(0, dtype=exact_dtype(self.dtype), device=self.device)


Step = Callable[[Kind, list[Any]], Sequence[Any]]


def _in_parts(cells: Callable[[Kind, Any], int]) -> Callable[[Step], Step]:
    """Requests of about the same size go together, as many as the device has room for."""

    def decorate(step: Step) -> Step:
        @wraps(step)
        def parted(kind: Kind, requests: list[Any]) -> list[Any]:
            sizes = [cells(kind, request) for request in requests]
            left, answers = sorted(range(len(sizes)), key=lambda i: -sizes[i]), dict[int, Any]()
            room = batch_bytes(kind.device) // (TEMPORARIES * exact_dtype(kind.dtype).itemsize)
            while left:
                count = max(room // max(sizes[left[0]], 1), 1)
                part, left = left[:count], left[count:]
                answers.update(zip(part, step(kind, [requests[i] for i in part])))
            return [answers[i] for i in range(len(requests))]

        return parted

    return decorate


@_in_parts(lambda _, request: len(request[0]) ** 2)
def factors(kind: Kind, requests: list[tuple[np.ndarray, np.ndarray, int]]) -> list[tuple | None]:
    """For (points, ridge, n_last): the padded L, its least pivot, and its last precisions."""
    (points, ridges, lasts), like = zip(*requests), kind.like()
    size, n_last = -(-max(map(len, points)) // SIZE_STEP) * SIZE_STEP, max(lasts)
    if len(points) > 1:
        K = gram_blocks(kind.kernel, points, points, (size, size), like)
    else:
        K = _gram_by_tiles(kind, points[0], size)
    K.diagonal(0, 1, 2).add_(stacked([ridge[:, None] for ridge in ridges], size, like, 1)[:, :, 0])
    L, failed = torch.linalg.cholesky_ex(K)
    del K
    facts = torch.cat([failed[:, None], L.diagonal(0, 1, 2), last_precisions(L, n_last)], 1)
    failed, pivots, precisions = np.split(facts.cpu().numpy().astype(float), [1, 1 + size], 1)
    return [
        None
        if failed[i, 0]
        else (own, pivots[i, -len(points[i]) :].min() ** 2, precisions[i, n_last - lasts[i] :])
        for i, own in enumerate(torch.unbind_copy(L))  # so that each can be freed alone
    ]


def _gram_by_tiles(kind: Kind, points: np.ndarray, size: int) -> torch.Tensor:
    """A cluster that is alone in its batch may leave room for little more than its factor."""
    like, m = kind.like(), len(points)
    line = size * like.element_size()
    require_device_memory(
        kind.device, 2 * size * line + min(TEMPORARIES * size * line, batch_bytes(kind.device)), m
    )
    K = like.new_zeros((1, size, size))
    for rows in row_slices(m, TEMPORARIES * line, batch_bytes(kind.device)):
        shape = rows.stop - rows.start, size
        K[:, size - m :][:, rows] = gram_blocks(kind.kernel, [points[rows]], [points], shape, like)
    return K


def _stacked_factors(triangles: Sequence[torch.Tensor], like: torch.Tensor) -> torch.Tensor:
    return (torch.stack(triangles) if len(triangles) > 1 else triangles[0][None]).to(like.dtype)


def last_precisions(L: torch.Tensor, count: int) -> torch.Tensor:
    """The end of the diagonal of (L Lᵀ)⁻¹."""
    start, identity = L.shape[-1] - count, torch.eye(count, dtype=L.dtype, device=L.device)
    return forward(L[..., start:, start:], identity).square_().sum(-2)


def forward(L: torch.Tensor, B: torch.Tensor) -> torch.Tensor:
    return torch.linalg.solve_triangular(L, B, upper=False)


@_in_parts(lambda kind, request: kind.size * (kind.size // 2 + request[1].shape[1]))
def solutions(kind: Kind, requests: list[tuple[torch.Tensor, np.ndarray]]) -> list[np.ndarray]:
    """(L Lᵀ)⁻¹ B, for (L, B)."""
    (triangles, sides), like = zip(*requests), kind.like()
    L = _stacked_factors(triangles, like)
    half = forward(L, stacked(sides, kind.size, like))
    solved = torch.linalg.solve_triangular(L.mT, half, upper=True).cpu().numpy()
    return [each[-len(B) :, -B.shape[1] :] for each, B in zip(solved, sides)]


@_in_parts(lambda kind, request: kind.size * (kind.size // 2 + len(request[1])))
def explained(
    kind: Kind, requests: list[tuple[np.ndarray, np.ndarray, torch.Tensor]]
) -> list[np.ndarray]:
    """|L⁻¹ k(points, query)|², for (points, queries, L)."""
    (points, queries, triangles), like = zip(*requests), kind.like()
    K = gram_blocks(kind.kernel, queries, points, (max(map(len, queries)), kind.size), like)
    sums = forward(_stacked_factors(triangles, like), K.mT).square_().sum(1)
    return _trimmed(sums.to(kind.dtype), queries)


@_in_parts(lambda _, request: len(request[0]) * (len(request[1]) + request[0].shape[1]))
def products(kind: Kind, requests: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """K(queries, points) coef, for (points, queries, coef)."""
    (points, queries, coefs), like = zip(*requests), kind.like()
    shape = max(map(len, queries)), max(map(len, points))
    K = gram_blocks(kind.kernel, queries, points, shape, like)
    return _trimmed(K @ stacked(coefs, shape[1], like), queries)


def _trimmed(answers: torch.Tensor, queries: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [each[-len(asked) :] for each, asked in zip(answers.cpu().numpy(), queries)]
