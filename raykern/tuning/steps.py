"""Small changes to a finalist, since a cluster's best ridge and length are not quite a patch's."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from raykern.kernels.base import Kernel
from raykern.kernels.stationary import Gaussian
from raykern.tuning.candidates import RIDGES, Candidate
from raykern.tuning.options import WIDE, Options

RIDGE_STEP, LENGTH_STEP = 5.0, 1.4  # each moves the error by a few percent
Step = Callable[[Candidate], Candidate | None]


def steps_from(best: Candidate, options: Options) -> list[list[Step]]:
    """Rounds of steps. They gain nothing in noise, and are dear in wide data. Only a Gaussian's
    length matters once the ridge has followed it."""
    if best.is_noisy or len(best.scaling.shift) >= WIDE or options.alpha != "auto":
        return []
    if not options.budget.is_thorough:
        return []
    rounds: list[list[Step]] = [[partial(_with_ridge, by) for by in (RIDGE_STEP, 1 / RIDGE_STEP)]]
    if not isinstance(options.kernel, Kernel) and isinstance(best.kernel, Gaussian):
        rounds.append([partial(_with_length, by) for by in (LENGTH_STEP, 1 / LENGTH_STEP)])
    return rounds


def _with_ridge(factor: float, candidate: Candidate) -> Candidate | None:
    alpha = candidate.alpha * factor
    return replace(candidate, alpha=alpha) if RIDGES[0] <= alpha <= RIDGES[-1] else None


def _with_length(factor: float, candidate: Candidate) -> Candidate | None:
    """A longer kernel varies less between neighbours, so the same noise is a smaller ridge."""
    kernel = Gaussian(candidate.kernel.terms()[0].length_scale * factor)
    return _with_ridge(factor**-2, replace(candidate, kernel=kernel))
