"""Fit a kernel expansion on centres: by least squares, or to the centres' own targets."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from raykern.calibration.report import FitReport
from raykern.clustering.selection import Selector
from raykern.columns.moments import root_mean_square
from raykern.data.dataset import Dataset
from raykern.data.rows import Rows
from raykern.gp.leave_one_out import least_squares_errors, loo_errors
from raykern.gp.mean import MeanFunction
from raykern.gp.sparse import SparsePosterior
from raykern.kernels.compiled import squared_norms
from raykern.linalg.least_squares import (
    KernelBasis,
    expand,
    normal_equations,
    solve_normal_equations,
)
from raykern.linalg.operators import (
    Regularizer,
    regularizer_rows,
    solve_on_centers,
    square_solution,
)
from raykern.multiscale.center_model import CenterModel, center_plan
from raykern.multiscale.plan import Plan, planning_sample, tuned_plan
from raykern.parallel.backend import Backend
from raykern.tuning.choosing import choose
from raykern.tuning.options import Options
from raykern.tuning.paired import Gain

PROBES = 2048  # rows whose leave-one-out errors give the scores and the calibration
WIDER, WIDENING_ROWS = 1.5, 8192  # a step of the length scale, and the rows that judge it
MOST_WIDENED = 1024  # centres; with more, a step takes seconds


@dataclass(frozen=True)
class CenterOptions:
    """Those of the estimators with one level."""

    count: int | None  # None puts a centre at every row
    interpolate: bool
    regularizer: object


class _Solution(NamedTuple):
    basis: KernelBasis
    coef: np.ndarray
    errors: np.ndarray  # at the probes
    left_out: np.ndarray  # their latent variances, or NaN where the posterior gives those
    ridges: np.ndarray  # these two are the posterior's
    root: np.ndarray


def fit_on_centers(
    dataset: Dataset, options: Options, choice: CenterOptions, backend: Backend
) -> tuple[CenterModel, FitReport]:
    """The centres and the probes are among the resident rows."""
    rng, options = np.random.default_rng(options.seed), replace(options, degree=0)
    rows, n_rows = dataset.resident, dataset.shape[0]
    is_sparse = choice.count is not None and choice.count < len(rows)
    if not dataset.is_resident and (choice.regularizer is not None or not is_sparse):
        raise ValueError("A regularizer, or so many centres, needs all of X. Read it into a table.")
    sample = planning_sample(dataset, replace(options, n_clusters="auto"))
    tuning = choose(replace(sample, groups=None), n_rows, options, None)
    tuned = tuned_plan(sample.X, sample.targets, n_rows, tuning, options)
    plan = center_plan(tuned.scaling, tuned.kernel, tuned.check_points, tuned.local.alpha)
    offset = np.average(rows.targets, 0, rows.weights) * tuned.centred
    centred = replace(rows, X=plan.points(rows.X), targets=rows.targets - offset)
    probes, at = rng.permutation(len(rows))[:PROBES], np.arange(len(rows))
    if choice.count and is_sparse:
        selector = Selector(options.centers, plan.local.kernel, ridge=plan.local.alpha)
        chosen = selector(centred.X, int(choice.count), centred.targets, rng)
    if is_sparse and not choice.interpolate:
        if (
            isinstance(options.kernel, str)
            and choice.regularizer is None
            and len(chosen.centers) <= MOST_WIDENED
        ):
            plan, factor = _widened(
                plan, chosen.centers, centred[rng.permutation(len(rows))[:WIDENING_ROWS]]
            )
            centred, chosen = (
                replace(centred, X=centred.X / factor),
                replace(chosen, centers=chosen.centers / factor),
            )
        basis = KernelBasis(plan.local.kernel, chosen.centers, 1.0)
        if dataset.is_resident:
            R = _regularizer(choice, plan, centred.X, basis.centers)
            known = centred.X, centred.targets, plan.local.alpha, R, rows.weights
            coef, root = solve_on_centers(basis, *known)
        else:
            coef, root = _solved_from_files(dataset, plan, offset, basis, backend)
        solution = _least_squares(basis, coef, root, centred[probes], plan, choice)
    else:
        if is_sparse:  # only rows have targets, so a free centre gives way to its nearest row
            nearest = vq(chosen.centers, centred.X)[0] if chosen.indices is None else chosen.indices
            at = np.unique(nearest)
        solution = _interpolation(centred, at, probes, plan, choice)
    expansion = MeanFunction(offset, solution.basis, solution.coef)
    model = CenterModel(plan, solution.basis, expansion, n_rows, backend)
    probed, errors = centred[probes], solution.errors
    stds = np.zeros(errors.shape)
    if choice.regularizer is None and not options.one_hot:
        model, stds = _with_posterior(model, solution, probed)
    targets, weights = rows.targets[probes], probed.every_weight
    return model, FitReport(np.empty(0), probes, probed.X, targets, errors, stds, weights)


def _widened(plan: Plan, centers: np.ndarray, rows: Rows) -> tuple[Plan, float]:
    """The plan with longer lengths, and their factor. Tuning saw a centre at every row, and fewer
    may not span so short a kernel's functions."""

    def squares(factor: float) -> np.ndarray:
        basis, points = KernelBasis(plan.local.kernel, centers / factor, 1.0), rows.X / factor
        coef, root = solve_on_centers(
            basis, points, rows.targets, plan.local.alpha, None, rows.weights
        )
        return rows.every_weight * squared_norms(
            _left_out(basis, coef, root, replace(rows, X=points))
        )

    factor, least = 1.0, squares(1.0)
    while Gain.of(tried := squares(factor * WIDER), least).beyond_chance() > 0:
        factor, least = factor * WIDER, tried
    kernel = plan.kernel.in_units_of(np.full(len(plan.scaling.length), 1 / factor))
    scaling = plan.scaling.in_units_of(plan.scaling.length * factor)
    return replace(plan, scaling=scaling, kernel=kernel), factor


def _left_out(basis: KernelBasis, coef: np.ndarray, root: np.ndarray, rows: Rows) -> np.ndarray:
    features = basis.features(rows.X)
    leverages = np.minimum(squared_norms(features @ root) * rows.every_weight, 0.999)
    return least_squares_errors(rows.targets - features @ coef, leverages)


def _regularizer(
    choice: CenterOptions, plan: Plan, points: np.ndarray, centers: np.ndarray
) -> Regularizer | None:
    units = plan.scaling.length
    return regularizer_rows(choice.regularizer, points * units, centers * units)


def _solved_from_files(
    dataset: Dataset, plan: Plan, offset: np.ndarray, basis: KernelBasis, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    with closing(backend.open_pool(len(dataset.pieces))) as pool:
        sums = dataset.map(partial(_piece_equations, plan, offset, basis), pool, "Fitting")
        return solve_normal_equations(basis, reduce(np.add, sums), plan.local.alpha)


def _piece_equations(
    plan: Plan, offset: np.ndarray, basis: KernelBasis, rows: Rows, _: int
) -> np.ndarray:
    return normal_equations(basis, plan.points(rows.X), rows.targets - offset, None, rows.weights)


def _least_squares(
    basis: KernelBasis,
    coef: np.ndarray,
    root: np.ndarray,
    probed: Rows,
    plan: Plan,
    choice: CenterOptions,
) -> _Solution:
    errors = _left_out(basis, coef, root * (choice.regularizer is None), probed)
    unknown, ridges = np.full(len(probed), np.nan), np.zeros(len(basis))
    return _Solution(basis, coef, errors, unknown, ridges, root * plan.local.alpha**0.5)


def _interpolation(
    rows: Rows, at: np.ndarray, probes: np.ndarray, plan: Plan, choice: CenterOptions
) -> _Solution:
    """With centres `at` some rows. A probe that is one of them is left out."""
    centers, ridges = rows.X[at], plan.local.alpha / rows.every_weight[at]
    basis = KernelBasis(plan.local.kernel, centers, 1.0)
    R = _regularizer(choice, plan, centers, centers)
    solve = square_solution(basis.kernel, centers, ridges, R)
    coef, is_center = solve @ rows.targets[at], np.isin(probes, at)
    errors = rows.targets[probes] - expand(basis, coef, rows.X[probes])
    latent = np.full(len(probes), np.nan)
    if len(held := np.searchsorted(at, probes[is_center])):
        precisions = (solve @ (np.arange(len(at))[:, None] == held))[held, np.arange(len(held))]
        errors[is_center] = loo_errors(coef[held], precisions)
        latent[is_center] = 1 / precisions - ridges[held]
    return _Solution(basis, coef, errors, latent, ridges, np.empty((len(at), 0)))


def _with_posterior(
    model: CenterModel, solution: _Solution, probed: Rows
) -> tuple[CenterModel, np.ndarray]:
    """Also the probes' deviations. The amplitude gives those the mean square of the errors."""
    posterior = SparsePosterior(solution.basis, solution.ridges, solution.root)
    latent = posterior.variances(probed.X)
    latent = np.where(np.isnan(solution.left_out), latent, np.maximum(solution.left_out, 0))
    deviations = np.sqrt(latent + model.plan.local.alpha)[:, None]
    seen, expected = (root_mean_square(v, probed.weights) for v in (solution.errors, deviations))
    amplitude = seen / expected
    return replace(model, posterior=posterior, amplitude=amplitude), deviations * amplitude
