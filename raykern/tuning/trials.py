"""Try a candidate as the fit would use it: a coarse level, and exact solves of what that leaves."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.kmeans import center_costs
from raykern.columns.moments import column_sizes
from raykern.gp.exact import Observations, Process, fit_process
from raykern.gp.mean import MeanFunction, mean_ridge
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.scaling import Scaling
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.least_squares import KernelBasis, trend_axes
from raykern.tuning.candidates import Candidate
from raykern.tuning.coarse_basis import choose_basis
from raykern.tuning.folds import Holdout
from raykern.tuning.options import Options
from raykern.tuning.patches import least
from raykern.tuning.sample import Sample

COARSE_ROWS, FAR_ROWS = 8192, 256  # 32 for each of 256 centres, and a few for each slope
LENIENCE = 10  # on float32, which then adds a thousandth to an error, and so only to a tie


@dataclass(frozen=True)
class FoldModel:
    """A candidate in its kernel's own units, with its coarse level for one fold."""

    scaling: Scaling
    kernel: Kernel
    alpha: float
    mean: MeanFunction


@dataclass(frozen=True)
class Outcome:
    """At a holdout's rows: the errors (q, t), and their variances (q,) for a unit amplitude."""

    errors: np.ndarray
    variances: np.ndarray
    latent: np.ndarray  # the variances without the noise
    amplitude: np.ndarray  # (t,), by maximum likelihood


@dataclass(frozen=True)
class Trials:
    """What the tasks of a comparison share."""

    sample: Sample
    n_centers: int
    options: Options
    needs_latent: bool = True  # the variances without the noise, which rounding blurs first

    def fold_models(self, entry: tuple[Candidate, list[np.ndarray]]) -> list[FoldModel]:
        """For each of some folds' removed rows, with a coarse level that has not seen them."""
        (candidate, removals), sample = entry, self.sample
        (scaling, kernel), rng = candidate.in_own_units(), np.random.default_rng(len(sample))
        rows, counts = self._coarse_rows(scaling if candidate.trend else None, rng)
        points, targets = scaling(sample.rows[rows]), sample.targets[rows]
        candidate = replace(candidate, pooled=0)  # which so few rows and clusters could not show
        options, count = replace(self.options, centers="kmeans"), self.n_centers * candidate.centers
        masks = [np.isin(rows, removed) for removed in removals]
        seen = ~masks[0] | (len(masks) > 1) | masks[0].all()  # a class's mean would betray its rows
        indicators = targets[seen] + sample.shift
        basis = choose_basis(points[seen], indicators, kernel, candidate, count, options, rng)
        model = FoldModel(
            scaling, kernel, candidate.alpha, MeanFunction(-sample.shift / sample.size)
        )
        if options.coarse is None:
            return [model] * len(removals)
        offsets = [(counts * ~m) @ targets / (counts @ ~m or 1) for m in masks]
        if basis is None:
            return [replace(model, mean=MeanFunction(offset)) for offset in offsets]
        root = np.sqrt(counts)[:, None]
        features, nearest = basis.features(points) * root, np.empty(0, int)
        # The ridge weighs against these rows as it will against all of them.
        penalty = basis.penalty() * mean_ridge(basis, candidate.alpha) * len(rows) / len(sample)
        whole = features.T @ features + penalty
        if isinstance(basis, KernelBasis) and len(removals) > 1:
            nearest = center_costs(basis.centers * basis.length, points).argmin(axis=1)
        models = []
        for removed, offset in zip(masks, offsets):
            gone, live = features[removed], np.ones(len(basis), bool)
            live[: len(nearest)] = ~removed[nearest]  # a gap would have had no centre
            A = (whole - gone.T @ gone)[np.ix_(live, live)]
            A[np.diag_indices(len(A))] += 1e-12 * whole.trace()
            coef = np.zeros((len(basis), targets.shape[1]))
            sums = features.T @ ((targets - offset) * root * ~removed[:, None])
            coef[live] = np.linalg.solve(A, sums[live])
            models.append(replace(model, mean=MeanFunction(offset, basis, coef)))
        return models

    def _coarse_rows(
        self, trend: Scaling | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Random rows, and their weights. For a `trend`, those of most leverage are always there:
        they alone fix its slope in their direction, and would be missed wildly."""
        sample = self.sample
        rows, weights = rng.permutation(len(sample))[:COARSE_ROWS], sample.counts.astype(float)
        if trend is not None and len(rows) < len(sample):
            points = trend(sample.rows)
            far = least(-squared_norms((points - points.mean(0)) @ trend_axes(points)), FAR_ROWS)
            weights[far] *= len(rows) / len(sample)
            rows = np.append(rows, np.setdiff1d(far, rows))
        return rows, weights[rows]

    def outcomes(self, task: tuple[FoldModel, list[Holdout]]) -> list[Outcome]:
        device = CpuDevice()
        return [self._outcome(task[0], holdout, device) for holdout in task[1]]

    def _outcome(self, model: FoldModel, holdout: Holdout, device: CpuDevice) -> Outcome:
        rows, kernel, alpha = np.append(holdout.kept, holdout.held), model.kernel, model.alpha
        points = model.scaling(self.sample.rows[rows])
        targets, counts = self.sample.targets[rows], self.sample.counts[rows]
        prior_mean, held = model.mean.predict(points), np.arange(len(holdout.kept), len(rows))
        points -= kernel.origin_for(points)
        m = len(rows) if holdout.singly else len(holdout.kept)
        n_held, slack = m - len(holdout.kept), 1 if self.needs_latent else LENIENCE
        posterior = fit_process(
            Process(kernel, points[:m], device.put(points[:m]), alpha, counts[:m]),
            Observations(targets[:m], np.arange(m), None, prior_mean[:m]),
            lambda process: process.factorize(n_held, slack),
            spread=column_sizes(targets) if self.options.may_roughen(kernel, alpha) else None,
        )
        process = posterior.process
        if holdout.singly:
            errors, variances = posterior.leave_one_out(held, counts[held])
            latent = posterior.without_noise(held, variances)
            return Outcome(errors, variances, latent, posterior.amplitude)
        fitted = process.placed.product(process.kernel, points[held], posterior.coef)
        latent = process.latent_variances(posterior.factor, points[held])
        errors = targets[held] - prior_mean[held] - fitted
        return Outcome(errors, latent + alpha / counts[held], latent, posterior.amplitude)
