"""Kernel regression and classification with a single level: on all the rows, or on centres."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import pairwise_distances_argmin
from sklearn.utils.metaestimators import available_if

from raykern.clustering.selection import Selector
from raykern.columns.checks import require_option
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.estimators.classifier import MultiscaleClassifier
from raykern.estimators.inputs import require_target
from raykern.estimators.out_of_core import is_out_of_core
from raykern.estimators.regressor import MultiscaleRegressor
from raykern.estimators.seeds import draw_seed
from raykern.estimators.supervised import Supervised
from raykern.kernels.base import Kernel
from raykern.linalg.least_squares import KernelBasis
from raykern.linalg.operators import (
    regularizer_rows,
    require_dense_room,
    solve_on_centers,
    square_solution,
)
from raykern.linalg.tiles import gram_product
from raykern.multiscale.coarse import CoarseModel
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.multiscale.local import FitReport, LocalModel
from raykern.multiscale.model import Model
from raykern.multiscale.plan import Plan, tuned_plan
from raykern.multiscale.rows import ArrayRows
from raykern.parallel.backend import Backend
from raykern.tuning.options import Options


class OneLevel(Supervised):
    def __init__(
        self,
        kernel: Kernel | str = "auto",
        alpha: float | str = "auto",
        scaling: str | None = "auto",
        n_centers: int | None = None,
        centers: str = "kmeans",
        mode: str = "least_squares",
        *,
        regularizer: Any = None,
        backend: str = "auto",
        random_state: Any = None,
    ):
        self.kernel = kernel
        self.alpha = alpha
        self.scaling = scaling
        self.n_centers = n_centers
        self.centers = centers
        self.mode = mode
        self.regularizer = regularizer
        self.backend = backend
        self.random_state = random_state

    # A single level cannot split as it grows.
    partial_fit = available_if(lambda _: False)(Supervised.partial_fit)

    def _fit(self, X: Any, y: Any, choices: ColumnOptions = GUESS_COLUMNS) -> None:
        require_option("n_centers", self.n_centers, [None], count_from=1)
        require_option("mode", self.mode, ["least_squares", "interpolate"])
        if is_out_of_core(X):
            raise ValueError("Only the multiscale estimators fit a Dataset or a path.")
        # With a kernel object it is the textbook formula; a tuned fit takes the mean off first.
        options = Options(
            self.kernel,
            self.alpha,
            self.scaling,
            n_clusters=1,
            coarse=None if callable(self.kernel) else "kernel",
            centers=self.centers,
            seed=draw_seed(self.random_state),
            one_hot=self._one_hot,
        )
        backend = Backend(self.backend)
        require_target(self, y)
        rows = self._arrays(X, y, choices)
        options = self._on_coordinates(options)
        require_dense_room(min(self.n_centers or len(rows.X), len(rows.X)))
        if self.n_centers is None and self.regularizer is None:
            resident, reports = fit_hosted(rows, options, backend)
        else:
            model, report = self._on_centers(rows, options)
            resident, reports = HostedModel(model, backend), [report]
        self._keep_fit(resident, reports)

    def _on_centers(self, rows: ArrayRows, options: Options) -> tuple[Model, FitReport]:
        rng, options = np.random.default_rng(options.seed), replace(options, degree=0)
        plan = tuned_plan(
            *rows.sample(replace(options, n_clusters="auto")), len(rows.X), options, rng
        )
        plan = replace(plan, dtype="float64")
        offset = rows.targets.mean(axis=0) * plan.centred
        points, targets = plan.points(rows.X), rows.targets - offset
        probes = rng.permutation(len(points))[:2048]
        centers, coef, errors = self._solve(plan, points, targets, probes, rng)
        nobody = np.empty(0, np.int64)  # with no members, there is no factor to be had
        local = LocalModel(
            False, np.zeros(points.shape[1]), centers, coef, coef[:0], nobody,
            nobody > 0, nobody, np.zeros(len(offset)),
        )  # fmt: skip
        model = Model(
            plan, CoarseModel(offset, None, coef[:0]), (local,), len(points), np.empty((0, 0))
        )
        return model, FitReport(0.0, rows.targets[probes], errors, np.zeros_like(errors))

    def _solve(
        self,
        plan: Plan,
        points: np.ndarray,
        targets: np.ndarray,
        probes: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centres, their coefficients, and the probes' errors as if each were left out."""
        kernel, alpha, length = plan.local.kernel, plan.local.alpha, plan.scaling.length
        centers, indices = points, np.arange(len(points))
        if self.n_centers is not None and self.n_centers < len(points):
            selector = Selector(self.centers, kernel, ridge=alpha)
            found = selector(points, self.n_centers, targets, rng)
            centers = found.centers
            if self.mode == "least_squares":
                R = regularizer_rows(self.regularizer, points * length, centers * length)
                coef, root = solve_on_centers(
                    KernelBasis(kernel, centers, 1.0), points, targets, alpha, R
                )
                leverages = ((kernel.block(points[probes], centers) @ root) ** 2).sum(axis=1)
                errors = targets[probes] - gram_product(kernel, points[probes], centers, coef)
                kept = 1 if R else np.maximum(1 - leverages, 1e-3)[:, None]
                return centers, coef, errors / kept
            # Only rows have targets, so a free centre gives way to its nearest row.
            rows = found.indices
            indices = np.unique(
                pairwise_distances_argmin(centers, points) if rows is None else rows
            )
            centers = points[indices]
        R = regularizer_rows(self.regularizer, centers * length, centers * length)
        inverse = square_solution(kernel, centers, alpha, R)
        coef = inverse @ targets[indices]
        errors = targets[probes] - gram_product(kernel, points[probes], centers, coef)
        held = np.isin(probes, indices)
        at = np.searchsorted(indices, probes[held])
        if len(at):
            diagonal = (inverse @ (np.arange(len(centers))[:, None] == at))[at, np.arange(len(at))]
            errors[held] = coef[at] / diagonal[:, None]
        return centers, coef, errors


class KernelRegressor(OneLevel, MultiscaleRegressor):
    """f(x) = K(x, Y) θ, with θ = (K(X, Y) + alpha R(X, Y))⁻¹ y.

    Parameters
    ----------
    kernel, alpha, scaling, backend, random_state : as for `MultiscaleRegressor`. The targets' mean
        is taken off first, unless `kernel` is a kernel object.
    n_centers : how many centres Y there are. None uses every row.
    centers : how they are chosen: a method of `select_centers`.
    mode : "least_squares" fits all the rows; "interpolate" fits the centres' own targets.
    regularizer : R, as a matrix, or a function of the scaled rows and centres. Without it the fit
        is kernel ridge regression. It is not saved with the model.

    `return_std`, `error_bound` and `refit` need `n_centers=None` and no regularizer.
    """


class KernelClassifier(OneLevel, MultiscaleClassifier):
    """`KernelRegressor` on class indicators, with the probabilities of `MultiscaleClassifier`."""
