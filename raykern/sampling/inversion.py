"""The latent that a decoder takes nearest to a row.

The encoder and the decoder are each other's inverses only at the training rows. Between them both
smooth, so a new row would come back blurred twice.
"""

import numpy as np

from raykern.kernels.compiled import squared_norms
from raykern.multiscale.hosted import HostedModel
from raykern.parallel.chunks import row_slices
from raykern.transport.smoothing import MOST_AXES

STEPS = 12
NUDGE = 1e-3  # of a latent, for differences; a gradient of many targets is far slower
SMALL_GAIN = 1e-3  # of a row's squared error, at which its steps end


def inverted(
    decoder: HostedModel, given: np.ndarray, rows: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """By Levenberg and Marquardt's steps from the encoder's latents, unless those are so wide
    that the steps would be too dear."""
    if (width := start.shape[1]) > MOST_AXES:
        return start
    parts = row_slices(len(rows), 8 * rows.shape[1] * (given.shape[1] + width), 64 << 20)
    return np.concatenate([_descended(decoder, given[at], rows[at], start[at]) for at in parts])


def _descended(
    decoder: HostedModel, given: np.ndarray, rows: np.ndarray, latents: np.ndarray
) -> np.ndarray:
    spreads = np.array(decoder.plan.local.spread)
    units = np.full(len(spreads), spreads.max()) if len(spreads) > MOST_AXES else spreads

    def misses(at: np.ndarray, tried: np.ndarray) -> np.ndarray:
        return (rows[at] - decoder.predict(np.hstack([given[at], tried]))) / units

    latents, damping, width = latents.copy(), np.full(len(rows), 0.01), latents.shape[1]
    errors = misses(np.arange(len(rows)), latents)
    at = np.flatnonzero(squared_norms(errors) > 1e-12)
    for _ in range(STEPS):
        if not len(at):
            break
        nudged = (latents[at, None] + NUDGE * np.eye(width)).reshape(-1, width)
        moved = misses(at.repeat(width), nudged).reshape(len(at), width, -1)
        slopes = (errors[at, None] - moved) / NUDGE  # (rows, latent, column)
        gram = slopes @ slopes.transpose(0, 2, 1)
        ridges = damping[at] * (np.einsum("nii->n", gram) / gram.shape[1] + 1e-100)
        gram += ridges[:, None, None] * np.eye(gram.shape[1])
        tried = latents[at] + np.linalg.solve(gram, slopes @ errors[at, :, None])[:, :, 0]
        before, after = squared_norms(errors[at]), squared_norms(left := misses(at, tried))
        gains = after < before
        latents[at[gains]], errors[at[gains]] = tried[gains], left[gains]
        damping[at] *= np.where(gains, 0.3, 10)
        at = at[(after > 1e-12) & (~gains | (after < (1 - SMALL_GAIN) * before))]
    return latents
