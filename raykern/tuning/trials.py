"""Try a candidate as the fit would use it: a coarse level, and exact solves of what that leaves."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.clustering.kmeans import center_costs
from raykern.columns.moments import column_sizes
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.families import FAMILIES
from raykern.kernels.scaling import Scaling
from raykern.linalg.cholesky import factorize, float32_is_safe, variance_of
from raykern.linalg.cpu import CpuDevice
from raykern.linalg.device import Points
from raykern.linalg.least_squares import Basis, KernelBasis, expand, trend_axes
from raykern.tuning.candidates import Candidate
from raykern.tuning.coarse_basis import choose_basis, coarse_ridge
from raykern.tuning.folds import Holdout
from raykern.tuning.options import Options
from raykern.tuning.patches import least
from raykern.tuning.sample import Sample

COARSE_ROWS, FAR_ROWS = 8192, 256  # 32 for each of 256 centres, and a few for each slope
LENIENCE = 10  # on float32, which then adds a thousandth to an error, and so only to a tie
ROUGHEST = FAMILIES["matern12"]


@dataclass(frozen=True)
class Entrant:
    """A candidate in its kernel's own units, with its coarse level for one fold."""

    scaling: Scaling
    kernel: Kernel
    alpha: float
    offset: np.ndarray
    basis: Basis | None = None
    coef: np.ndarray | None = None


@dataclass(frozen=True)
class Outcome:
    """At a holdout's rows: the errors (q, t), and their variances (q,) for a unit amplitude."""

    errors: np.ndarray
    variances: np.ndarray
    latent: np.ndarray  # the variances without the noise
    amplitude: np.ndarray  # (t,), by maximum likelihood


@dataclass(frozen=True)
class Trials:
    """What the tasks of a contest share."""

    sample: Sample
    n_centers: int
    options: Options
    needs_latent: bool = True  # the variances without the noise, which rounding blurs first

    def entrants(self, entry: tuple[Candidate, list[np.ndarray]]) -> list[Entrant]:
        """For each of some folds' removed rows, with a coarse level that has not seen them."""
        (candidate, removals), sample = entry, self.sample
        (scaling, kernel), rng = candidate.in_own_units(), np.random.default_rng(len(sample))
        rows, counts = self._coarse_rows(scaling if candidate.trend else None, rng)
        points, targets = scaling(sample.rows[rows]), sample.targets[rows]
        options, count = replace(self.options, centers="kmeans"), self.n_centers * candidate.centers
        masks = [np.isin(rows, removed) for removed in removals]
        seen = ~masks[0] | (len(masks) > 1) | masks[0].all()  # a class's mean would betray its rows
        indicators = targets[seen] + sample.shift
        basis = choose_basis(points[seen], indicators, kernel, candidate.trend, count, options, rng)
        entrant = Entrant(scaling, kernel, candidate.alpha, -sample.shift / sample.size, basis)
        if options.coarse is None:
            return [entrant] * len(removals)
        offsets = [(counts * ~m) @ targets / (counts @ ~m or 1) for m in masks]
        if basis is None:
            return [replace(entrant, offset=offset) for offset in offsets]
        root = np.sqrt(counts)[:, None]
        features, nearest = basis.features(points) * root, np.empty(0, int)
        # The ridge weighs against these rows as it will against all of them.
        penalty = basis.penalty() * coarse_ridge(basis, candidate.alpha) * len(rows) / len(sample)
        whole = features.T @ features + penalty
        if isinstance(basis, KernelBasis) and len(removals) > 1:
            nearest = center_costs(basis.centers * basis.length, points).argmin(axis=1)
        found = []
        for removed, offset in zip(masks, offsets):
            gone, live = features[removed], np.ones(len(basis), bool)
            live[: len(nearest)] = ~removed[nearest]  # a gap would have had no centre
            A = (whole - gone.T @ gone)[np.ix_(live, live)]
            A[np.diag_indices(len(A))] += 1e-12 * whole.trace()
            coef = np.zeros((len(basis), targets.shape[1]))
            sums = features.T @ ((targets - offset) * root * ~removed[:, None])
            coef[live] = np.linalg.solve(A, sums[live])
            found.append(replace(entrant, offset=offset, coef=coef))
        return found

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

    def outcomes(self, task: tuple[Entrant, list[Holdout]]) -> list[Outcome]:
        device = CpuDevice()
        return [self._outcome(task[0], holdout, device) for holdout in task[1]]

    def _outcome(self, entrant: Entrant, holdout: Holdout, device: CpuDevice) -> Outcome:
        rows, kernel = np.append(holdout.kept, holdout.held), entrant.kernel
        points = entrant.scaling(self.sample.rows[rows])
        residuals = self.sample.targets[rows] - entrant.offset
        if entrant.basis is not None and entrant.coef is not None:
            residuals -= expand(entrant.basis, entrant.coef, points)
        points -= kernel.origin_for(points)
        ridge, first = entrant.alpha / self.sample.counts[rows], len(holdout.kept)
        m = len(rows) if holdout.singly else first
        relative = ridge.min() / variance_of(kernel.diagonal(points[:1]))
        single = float32_is_safe(points, relative * (1 if self.needs_latent else LENIENCE))
        placed: Points = device.put(points[:m])
        factor = factorize(kernel, placed, ridge[:m], single and kernel.is_stationary, m - first)
        coef = factor.solve(residuals[:m])
        # As in a fit, a cluster that cannot interpolate changes its kernel.
        may_roughen = self.options.kernel == "auto" and not entrant.alpha and kernel != ROUGHEST
        if may_roughen and not factor.interpolates(coef, column_sizes(self.sample.targets[rows])):
            return self._outcome(replace(entrant, kernel=ROUGHEST), holdout, device)
        amplitude = np.sqrt(np.abs((residuals[:m] * coef).mean(axis=0)))
        prior = kernel.diagonal(points[first:])
        rounding = 50 * np.finfo(np.float32 if single else float).eps * prior + 1e-300
        if holdout.singly:
            variances = 1 / factor.triangle.last_precisions
            latent = np.maximum(variances - ridge[first:] - factor.jitter, 0) + rounding
            return Outcome(coef[first:] * variances[:, None], variances, latent, amplitude)
        errors = residuals[first:] - placed.product(kernel, points[first:], coef)
        explained = placed.explained(kernel, points[first:], factor.triangle)
        latent = np.maximum(prior - explained, 0) + rounding
        return Outcome(errors, latent + ridge[first:], latent, amplitude)
