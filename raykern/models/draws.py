"""Joint draws of a regressor's function, calibrated as its `std` is."""

import numpy as np

from raykern.models.model import Outputs
from raykern.multiscale.draws import Draws
from raykern.multiscale.ensemble import Ensemble
from raykern.parallel.chunks import row_slices
from raykern.parallel.machine import require_memory

AT_ONCE = 512  # functions, whose amplitudes then take a worker 16 MB for each term of the kernel


def joint_draws(
    ensemble: Ensemble,
    rows: np.ndarray,
    outputs: Outputs,
    means: np.ndarray,
    factors: np.ndarray,
    moved: np.ndarray,
) -> np.ndarray:
    """(n, t, draws). `factors` widen them, and each takes a random multiple of `moved`, which is
    what was `extrapolated`."""
    count, n_targets = int(outputs.n_samples), means.shape[1]
    require_memory(
        16 * means.size * count,
        f"A table of {count:,} draws at {len(rows):,} rows",
        "Ask for fewer rows at a time: with one random_state they are of the same functions.",
    )
    samples = np.empty((*means.shape, count))
    for part in row_slices(count, n_targets, AT_ONCE):
        draws = Draws(outputs.seed, range(count)[part], n_targets)
        np.multiply(ensemble.deviations(rows, draws), factors[..., None], out=samples[..., part])
        samples[..., part] += means[..., None] + moved[..., None] * draws.slopes()
    return samples
