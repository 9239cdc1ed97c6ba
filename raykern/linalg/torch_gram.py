"""Gram blocks of many clusters as one tensor, with no wait for the device.

Arrays are padded at the front, so that each cluster's last rows are the tensor's last.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from raykern.kernels.base import Kernel
from raykern.kernels.compiled import largest_exponent
from raykern.kernels.stationary import Stationary

NEAREST = 4  # points of each row, whose distances are taken again from their differences
FAR = 1e9  # where padding lies, so that it is no row's nearest point


def is_built_in(kernel: Kernel) -> bool:
    return all(isinstance(term, Stationary) and term.is_built_in for term in kernel.terms())


def stacked(
    arrays: Sequence[np.ndarray], n_rows: int, like: torch.Tensor, fill: float = 0.0
) -> torch.Tensor:
    """Matrices as (b, n_rows, the most columns), of the dtype and on the device of `like`."""
    dtype = np.float32 if like.dtype == torch.float32 else np.float64
    padded = np.full((len(arrays), n_rows, max(array.shape[1] for array in arrays)), fill, dtype)
    for into, array in zip(padded, arrays):
        into[n_rows - len(array) :, into.shape[1] - array.shape[1] :] = array
    return torch.from_numpy(padded).to(like.device)


def gram_blocks(
    kernel: Kernel,
    Xs: Sequence[np.ndarray],
    Ys: Sequence[np.ndarray],
    shape: tuple[int, int],
    like: torch.Tensor,
) -> torch.Tensor:
    """K(X, Y) for each pair, (b, *shape), with zeros as padding. Users write their kernels for
    NumPy, so those run on the host."""
    if not is_built_in(kernel):
        blocks = [kernel.block(X, Y) for X, Y in zip(Xs, Ys)]
        K = stacked(blocks, shape[0], like)
        return torch.nn.functional.pad(K, (shape[1] - K.shape[2], 0))
    X = stacked(Xs, shape[0], like, FAR)
    Y = X if Ys is Xs else stacked(Ys, shape[1], like, FAR)

    def evaluate(term: Stationary) -> torch.Tensor:
        length = X.new_tensor(term.column_lengths(X.shape[2]).tolist())
        r = _distances(X / length, Y / length, term.is_manhattan)
        return term.profile(r).clamp_(min=math.exp(-largest_exponent(X.element_size())))

    K = kernel.combine(evaluate)
    return K.masked_fill_(X[:, :, :1] == FAR, 0).masked_fill_(Y.mT[:, :1] == FAR, 0)


def _distances(X: torch.Tensor, Y: torch.Tensor, manhattan: bool) -> torch.Tensor:
    """|x|² + |y|² − 2 x·y loses the digits of near pairs. To list those would wait for the device,
    so a fixed number is mended."""
    if manhattan:
        return torch.cdist(X, Y, p=1)
    squared = X.square().sum(2, keepdim=True) + Y.square().sum(2)[:, None]
    squared.baddbmm_(X, Y.mT, alpha=-2)
    near = squared.topk(min(NEAREST, Y.shape[1]), largest=False, sorted=False).indices
    offsets = Y[torch.arange(len(Y), device=Y.device)[:, None, None], near] - X[:, :, None]
    return squared.scatter_(2, near, offsets.square_().sum(3)).clamp_(min=0).sqrt_()
