"""Tuning for a likelihood that reweights. Small cells guess the function first. The working targets
and weights there then stand for the rows, in a tuning like any other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import kl_div

from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.data.rows import Rows
from raykern.gp.dense import cholesky_with_ridge, inverse
from raykern.gp.laplace import linearized, newton
from raykern.gp.likelihoods import Likelihood
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.families import FAMILIES
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.choosing import TuningResult, choose, fixed_scalings
from raykern.tuning.options import Options
from raykern.tuning.paired import gains
from raykern.tuning.working_targets import small_cells

CELL_ROWS, JUDGING_CELLS = 256, 16
RIDGES = 1e3, 30.0, 1.0, 0.03, 1e-3  # that a cell takes in turn, while its held-out deviance falls
_Cell = tuple[np.ndarray, np.ndarray, np.ndarray]  # points, targets whose mean is one, and weights


def choose_on_working_weights(
    rows: Rows, n_rows: int, options: Options, pool: Pool | None
) -> tuple[TuningResult, Rows, float]:
    """As `choose`, for one target. Also the working rows, and the unit of their weights."""
    likelihood, weights, targets = options.likelihood, rows.every_weight, rows.targets[:, 0]
    level, rng = float(np.average(targets, 0, weights)), np.random.default_rng([options.seed, 5])

    def cells_of(points: np.ndarray) -> tuple[list[_Cell], np.ndarray]:
        cells = small_cells(points, CELL_ROWS, rng, pool)
        return [(points[at], targets[at] / level, weights[at]) for at in cells], np.hstack(cells)

    (cells, order), latent = cells_of(fixed_scalings(rows, options)[0](rows.X)), np.empty(len(rows))
    with sharing(pool, likelihood, "Tuning") as mapped:
        latent[order] = np.hstack(mapped(_first_guess, cells)) + likelihood.link(np.array(level))
    curvature = likelihood.curvature(latent)
    unit = float(np.average(curvature, 0, weights))
    working = linearized(likelihood, targets, latent)[:, None]
    rows = Rows(rows.X, working, rows.groups, weights * curvature / unit)
    alpha = options.alpha if options.alpha == "auto" else options.alpha / unit
    tuning = choose(rows, n_rows, replace(options, alpha=alpha), pool)
    ridge = tuning.candidate.alpha * unit
    if options.alpha == "auto":
        cells = cells_of(tuning.candidate.points(rows.X))[0]
        judge = _Judge(likelihood, tuning.candidate.in_own_units()[1], ridge / level)
        ridge = level * judge.ridge(cells[:: len(cells) // JUDGING_CELLS + 1], pool)
    return (
        replace(tuning, candidate=replace(tuning.candidate, alpha=ridge), companion=None),
        rows,
        unit,
    )


def _first_guess(likelihood: Likelihood, cell: _Cell) -> np.ndarray:
    """The function at each row without that row, under a kernel as wide as the cell."""
    points, least = cell[0] - cell[0].mean(axis=0), np.inf
    points /= 2 * np.sqrt(np.median(squared_norms(points))) or 1
    for latent in _held_out(likelihood, FAMILIES["matern32"], (points, *cell[1:]), RIDGES):
        if (deviance := cell[2] @ kl_div(cell[1], likelihood.mean(latent))) > least:
            break
        least, best = deviance, latent
    return best


@dataclass(frozen=True)
class _Judge:
    """The working targets of many zeros lie on a smooth curve, and can pass for free of noise. So
    the held-out deviance may raise the ridge that tuning chose."""

    likelihood: Likelihood
    kernel: Kernel
    tuned: float

    @property
    def ridges(self) -> list[float]:
        return [self.tuned, *(r for r in 10.0 ** np.arange(-3, 2) if r > 3 * self.tuned)]

    def ridge(self, cells: list[_Cell], pool: Pool | None) -> float:
        with sharing(pool, self, "Tuning") as mapped:
            losses = np.hstack(mapped(_Judge.deviances, cells))
        best = int(np.argmin(losses @ (weights := np.hstack([cell[2] for cell in cells]))))
        return self.ridges[best * gains(losses[best], losses[0], weights, 0.0, 1.0)]

    def deviances(self, cell: _Cell) -> np.ndarray:
        points = cell[0] - self.kernel.origin_for(cell[0])
        each = _held_out(self.likelihood, self.kernel, (points, *cell[1:]), self.ridges)
        return np.abs([kl_div(cell[1], self.likelihood.mean(np.minimum(f, 50))) for f in each])


def _held_out(
    likelihood: Likelihood, kernel: Kernel, cell: _Cell, ridges: Sequence[float]
) -> Iterator[np.ndarray]:
    """For each ridge, the function at each row (n,) when its point is left out."""
    first, slots = distinct_rows(cell[0])
    K = kernel.block(cell[0][first], cell[0][first])
    means, counts = mean_by_slot(cell[1][:, None], slots, cell[2])
    means = means[:, 0]
    prior = np.full(len(K), likelihood.link((counts @ means + 1) / (counts.sum() + 1)))

    def smoothed(ridge: float, residuals: np.ndarray, curvature: np.ndarray) -> tuple:
        noise = ridge / (counts * curvature)
        coef = cho_solve((cholesky_with_ridge(K, noise), True), residuals, check_finite=False)
        return residuals - noise * coef, (noise, coef)

    for ridge in ridges:
        solved: tuple[np.ndarray, np.ndarray]
        latent, solved = newton(likelihood, means, prior, partial(smoothed, ridge))
        noise, coef = solved
        errors = coef / inverse(K, noise)[0].diagonal()
        yield (linearized(likelihood, means, latent) - errors)[slots]
