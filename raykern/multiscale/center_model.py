"""A model with a coarse level alone: a kernel expansion on centres. It needs no workers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.cluster.vq import vq

from raykern.calibration.report import FitReport
from raykern.clustering.selection import Selector
from raykern.gp.leave_one_out import least_squares_errors, loo_errors
from raykern.gp.mean import MeanFunction
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.linalg.least_squares import KernelBasis, expand
from raykern.linalg.operators import regularizer_rows, solve_on_centers, square_solution
from raykern.multiscale.plan import tuned_plan
from raykern.multiscale.rows import ArrayRows
from raykern.parallel.chunks import row_slices
from raykern.parallel.threads import map_on_cores
from raykern.tuning.choosing import choose
from raykern.tuning.options import Options

PROBES = 2048  # rows whose leave-one-out errors give the score and calibrate probabilities


@dataclass(frozen=True)
class CenterModel:
    scaling: Scaling  # in units of the kernel's length scale
    kernel: Kernel
    check_points: np.ndarray | None  # as in `Plan`
    alpha: float
    expansion: MeanFunction
    n_rows: int

    def predict(self, X: np.ndarray) -> np.ndarray:
        def batch(rows: slice) -> np.ndarray:
            return self.expansion.predict(self.scaling(X[rows]))

        return np.concatenate(map_on_cores(batch, row_slices(len(X), 1, 1024)))

    def warm_up(self) -> None:
        """Load the compiled code now, so that no request waits for it."""
        self.predict(self.scaling.shift[None])

    def gradient(self, X: np.ndarray) -> np.ndarray:
        return self.scaling.pull_back(X, self.expansion.gradient(self.scaling(X)))


def fit_on_centers(
    rows: ArrayRows, options: Options, n_centers: int | None, interpolate: bool, regularizer: Any
) -> tuple[CenterModel, FitReport]:
    rng, options, n = np.random.default_rng(options.seed), replace(options, degree=0), len(rows.X)
    sample = rows.sample(replace(options, n_clusters="auto"))
    X, y = sample.X, sample.targets
    plan = tuned_plan(X, y, n, choose(X, y, None, n, options, None), options)
    offset = rows.targets.mean(axis=0) * plan.centred
    points = plan.scaling(rows.X)
    targets = rows.targets - offset
    probes = rng.permutation(n)[:PROBES]
    centers, indices = points, np.arange(n)
    if some := n_centers is not None and n_centers < n:
        found = Selector(options.centers, plan.local.kernel, ridge=plan.local.alpha)(
            points, int(n_centers or n), targets, rng
        )
        centers = found.centers
        if interpolate:  # only rows have targets, so a free centre gives way to its nearest row
            nearest = found.indices
            indices = np.unique(vq(centers, points)[0] if nearest is None else nearest)
            centers = points[indices]
    basis = KernelBasis(plan.local.kernel, centers, 1.0)
    alpha, units = plan.local.alpha, plan.scaling.length
    if some and not interpolate:
        R = regularizer_rows(regularizer, points * units, centers * units)
        coef, root = solve_on_centers(basis, points, targets, alpha, R)
        features = basis.features(points[probes])
        leverages = np.minimum(squared_norms(features @ root) * (R is None), 0.999)
        errors = least_squares_errors(targets[probes] - features @ coef, leverages)
    else:
        R = regularizer_rows(regularizer, centers * units, centers * units)
        inverse = square_solution(basis.kernel, centers, alpha, R)
        coef, held = inverse @ targets[indices], np.isin(probes, indices)
        errors = targets[probes] - expand(basis, coef, points[probes])
        if len(at := np.searchsorted(indices, probes[held])):  # as if each were left out
            diagonal = (inverse @ (np.arange(len(indices))[:, None] == at))[at, np.arange(len(at))]
            errors[held] = loo_errors(coef[at], diagonal)
    model = CenterModel(
        plan.scaling, plan.kernel, plan.check_points, alpha, MeanFunction(offset, basis, coef), n
    )
    probed = points[probes], rows.targets[probes], errors, np.zeros_like(errors)
    return model, FitReport(np.empty(0), *probed, np.ones(len(probes)))
