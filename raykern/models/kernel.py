"""The model of one kernel: its fit, with what held-out rows showed of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from raykern.calibration.classification import calibrated_softmax, warn_of_poor_classes
from raykern.calibration.distribution import Distributions, including
from raykern.calibration.growth import with_growth
from raykern.calibration.regression import calibrate, noise_features, warn_of_poor_scores
from raykern.calibration.report import FitReport, Validation
from raykern.calibration.std_factors import StdFactors, factors_from_json, factors_to_json
from raykern.calibration.support import Support
from raykern.calibration.temperature import log_probabilities
from raykern.columns.weights import Weighing
from raykern.data.rows import Rows
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.gp.likelihoods import Likelihood
from raykern.kernels.spectra import has_spectrum
from raykern.models.draws import joint_draws
from raykern.models.model import Answers, KernelFit, Leaf, Lender, Outputs, save_distributions
from raykern.multiscale import updating
from raykern.multiscale.hosted import HostedModel, warn_of_jitter
from raykern.multiscale.saving import Writer
from raykern.parallel.chunks import row_slices


@dataclass(frozen=True)
class KernelModel:
    fit: KernelFit
    scores: Json = field(default_factory=dict)
    unexplained: float = 1.0  # see `FitReport`; of the targets that the metric was learnt for
    std_factors: tuple[StdFactors, ...] = ()  # a regressor's, for each target
    softmax: tuple[float, float] | None = None  # a classifier's temperature and knee
    distributions: Distributions = ()
    levels: tuple[float, ...] = ()  # the targets' means, which models before format 11 lack

    allows_missing, is_smooth = False, True

    @staticmethod
    def calibrated(
        fit: KernelFit, validation: Validation, target: Target, may_clip: bool = True
    ) -> "KernelModel":
        if target.classes is not None:
            softmax, scores = calibrated_softmax(validation)
            return KernelModel(fit, scores, validation.unexplained, softmax=softmax)
        known = Support(fit.plan.local.likelihood.least, binds=may_clip)
        factors, distributions, scores = calibrate(validation, fit.plan.scaling, known)
        model = KernelModel(fit, scores, validation.unexplained, factors, None, distributions)
        levels = np.average(validation.probes.targets, 0, validation.probes.weights)
        return replace(model, levels=tuple(levels.tolist()))

    @property
    def n_targets(self) -> int:
        return self.fit.n_targets

    def lacks(self, wanted: Outputs) -> str | None:
        fit, on_all_rows = self.fit, "needs a fit on all the rows, with no regularizer"
        if wanted.probabilities and self.softmax is None:
            return "class probabilities"
        needs_std = wanted.std or wanted.gradient_std or wanted.needs_distribution
        if (needs_std or wanted.n_samples) and not self.std_factors:
            return "standard deviations" if needs_std else "joint draws of a function"
        if needs_std and not fit.has_std:
            return "standard deviations with a regularizer, or on centres from an earlier release"
        if (wanted.n_samples or wanted.bound) and fit.hosted is None:
            return f"{'error_bound' if wanted.bound else 'joint draws'} here: that {on_all_rows}"
        if wanted.bound and fit.plan.local.likelihood.has_link:
            return "error_bound under this loss"
        if wanted.n_samples and not has_spectrum(fit.plan.kernel):
            return (
                f"joint draws, which need the kernel's spectrum: that of {fit.plan.kernel!r} is "
                "not known. Use Gaussian, Matern, or their sums and products"
            )
        return None

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        fit, likelihood = self.fit, self.likelihood
        if wanted.std or wanted.n_samples:
            answers = self._with_uncertainty(rows, wanted)
        else:
            answers = {"predictions": fit.predict(rows)}
        if wanted.probabilities and self.softmax:
            logs = log_probabilities(answers["predictions"], *self.softmax)
            answers["probabilities"] = np.exp(logs)
        if wanted.gradient:
            slopes = fit.gradient(rows)
            answers["gradient"] = wanted.turn(rows, slopes) if wanted.turn else slopes
        if wanted.gradient_std:
            factors = self._factors(rows, *fit.predict_with_std(rows).transpose(1, 0, 2)[:3])
            answers["gradient_std"] = (
                fit.gradient_std(rows, wanted.turn) * self._of_function(factors)[:, :, None]
            )
        if wanted.bound:
            norms = None if wanted.norms is None else np.array(wanted.norms)
            answers["bound"] = self._clusters.ensemble.error_bound(rows, norms)
        return _through_link(answers, likelihood) if likelihood.has_link else answers

    @property
    def likelihood(self) -> Likelihood:
        return self.fit.plan.local.likelihood

    def about(
        self, rows: np.ndarray, wanted: Outputs, centred: Callable[[np.ndarray], np.ndarray]
    ) -> Answers:
        """Its uncertainty, about what `centred` makes of its own predictions."""
        link, mean = self.likelihood.link, self.likelihood.mean
        answers = self._with_uncertainty(rows, wanted, lambda latent: link(centred(mean(latent))))
        return _through_link(answers, self.likelihood) if self.likelihood.has_link else answers

    def _with_uncertainty(
        self,
        rows: np.ndarray,
        wanted: Outputs,
        centred: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> Answers:
        means, stds, latent, of_function = self.fit.predict_with_std(rows).transpose(1, 0, 2)
        moved, means = self._extrapolated(rows, means), centred(means)
        factors = self._factors(rows, means, stds, latent)
        moved, answers = self._within_field(moved, means, stds * factors), {"predictions": means}
        if wanted.std:
            of_function = np.minimum(of_function * self._of_function(factors), stds * factors)
            answers["std"] = np.hypot(stds * factors if wanted.noise else of_function, moved)
        if wanted.n_samples:
            ensemble = self._clusters.ensemble
            answers["samples"] = joint_draws(
                ensemble, rows, wanted, means, self._of_function(factors), moved
            )
        return answers

    def _factors(
        self, rows: np.ndarray, means: np.ndarray, stds: np.ndarray, latent: np.ndarray
    ) -> np.ndarray:
        """By which the held-out errors differed from the fit's own deviations, (n, t)."""
        plan, local, factors = self.fit.plan, self.fit.plan.local, np.empty(means.shape)
        noise = local.alpha / local.likelihood.curvature(means)
        means, stds = local.likelihood.mean(means), stds * local.likelihood.slope(means)
        ceiling = np.full(means.shape, np.inf)
        if self.levels and local.growth:
            of_field = np.hypot(self.scores["trivial_rmse"], means - self.levels)
            np.divide(of_field, stds, out=ceiling, where=stds > 1e-30 * of_field)
        for part in row_slices(len(rows), 8 * rows.shape[1]):
            columns = plan.scaling.unmixed(plan.points(rows[part]))
            for t, curves in enumerate(self.std_factors):
                near = curves(noise_features(columns, means[part, t], stds[part, t]))
                terms = latent[part, t], noise[part, t], near, ceiling[part, t]
                factors[part, t] = with_growth(local.growth, *terms)
        return factors

    def _of_function(self, factors: np.ndarray) -> np.ndarray:
        """The factors follow the noise at a row, and a pooled function depends on all the rows'."""
        return np.ones(factors.shape) if self.fit.plan.local.pools else factors

    def _extrapolated(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        """How far the predictions have moved since the edge of the columns' ranges, (n, t).

        No row vouches for that part, however sure of it a trend or a smooth kernel is. The edge is
        as much farther out as tuning's held-out rows have reached.
        """
        moved, (outside, edges) = (
            np.zeros(means.shape),
            self.beyond(rows, self.fit.plan.local.reach),
        )
        if outside.any():
            moved[outside] = means[outside] - self.fit.predict(edges)
        return moved

    def beyond(self, rows: np.ndarray, reach: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Which rows are more than `reach` widths outside the columns' ranges, and the nearest
        point to each of those that is not."""
        if (ranges := self.fit.plan.scaling.ranges) is None:
            return np.zeros(len(rows), bool), rows[:0]
        margin = 2 * reach * np.nan_to_num(ranges.high / 2 - ranges.low / 2, posinf=0)
        low, high = ranges.low - margin, ranges.high + margin
        outside = (((low > rows) | (high < rows)) & (high > low)).any(axis=1)
        return outside, np.clip(rows[outside], low, high)

    def _within_field(self, moved: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        """A return to the targets' mean claims nothing, once `std` is their own deviation."""
        if not self.levels:
            return moved
        mean, slope = self.likelihood.mean(means), self.likelihood.slope(means)
        unsaid = np.maximum(np.array(self.scores["trivial_rmse"]) / slope - stds, 0)
        most = np.abs(mean - self.levels) / slope + unsaid
        return np.clip(moved, -most, most)

    @property
    def _clusters(self) -> HostedModel:
        assert self.fit.hosted is not None
        return self.fit.hosted

    @property
    def updatable(self) -> "KernelModel | None":
        return None if self.fit.hosted is None else self

    @property
    def row_counts(self) -> list[int]:
        return [self._clusters.model.n_rows] * self.n_targets

    def refit(self, target: Target, values: np.ndarray, places: list[int] | None) -> "KernelModel":
        if len(values) != (n_rows := self._clusters.model.n_rows):
            raise ValueError(
                f"The model has {n_rows} rows and y has {len(values)}. Leave out any that the fit "
                "dropped, for want of a target or a weight."
            )
        self.likelihood.require_possible(values)
        fit, outcome = self._clusters.updated(partial(updating.refit, targets=values))
        validation = outcome.validation()
        if fit.plan.scaling.is_learnt and validation.unexplained > 4 * self.unexplained + 0.01:
            warnings.warn(
                "The new targets fit far worse than those that the metric was learnt for, and may "
                "depend on other columns. Fit again, or fit with scaling='standard' before refit.",
                stacklevel=4,
            )
        if self.scores.get("held_out") == "groups":
            warnings.warn(
                "The fit held out groups of rows, but refit holds out single rows, so its scores "
                "and uncertainty are too hopeful for new groups. For those, fit again.",
                stacklevel=4,
            )
        may_clip = any(each.support.binds for each in self.distributions)
        model = self.calibrated(fit, validation, target, may_clip).including(values)
        model = replace(model, unexplained=self.unexplained)
        warn_of_poor_fit(model.scores, validation.probes, target)
        return model

    def extend(self, rows: Rows) -> "KernelModel":
        if not len(rows):
            return self
        self.likelihood.require_possible(rows.targets, are_all=False)
        fit, outcome = self._clusters.updated(partial(updating.extend, rows=rows))
        warn_of_jitter(outcome)
        return replace(self, fit=fit).including(rows.targets)

    def including(self, targets: np.ndarray) -> "KernelModel":
        """For training targets that the held-out rows need not have been among."""
        return replace(self, distributions=including(self.distributions, targets))

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        plan = self.fit.plan
        return {
            "kernel_": getattr(plan.kernel, "function", plan.kernel),
            "alpha_": weighing.users_alpha(plan.local.alpha),
            "scaling_": plan.scaling.name,
            "n_clusters_": plan.router.n_clusters,
            "overlap_": plan.overlap,
            "members_": {"kernel": 1.0},
        } | ({} if self.softmax else {"target_groups_": [list(range(self.n_targets))]})

    def leaves(self) -> list[Leaf]:
        return [Leaf(self.fit)]

    def lent(self, lend: Lender) -> "KernelModel":
        return self if self.fit.hosted is None else replace(self, fit=lend(self.fit.hosted))

    def save(self, folder: Writer, name: str) -> Json:
        facts = {"scores": self.scores, "unexplained": self.unexplained, "softmax": self.softmax}
        facts |= {"levels": self.levels} | save_distributions(self.distributions, folder, name)
        return self.fit.save(folder, name) | facts | factors_to_json(self.std_factors)

    @staticmethod
    def restored(fit: KernelFit, saved: Json) -> "KernelModel":
        factors = factors_from_json(saved)
        softmax = saved["softmax"] and tuple(saved["softmax"])
        model = KernelModel(fit, saved["scores"], saved["unexplained"], factors, softmax)
        return replace(model, levels=tuple(saved.get("levels", ())))


def _through_link(latent: Answers, likelihood: Likelihood) -> Answers:
    """Values go through the inverse link, and their changes through its slope."""
    slopes, changes = likelihood.slope(latent["predictions"]), ("std", "gradient", "gradient_std")
    return {
        key: (values.T * slopes.T).T if key in changes else likelihood.mean(values)
        for key, values in latent.items()
    }


def warn_of_poor_fit(scores: Json, probes: FitReport, target: Target) -> None:
    if target.classes is None:
        warn_of_poor_scores(scores, probes.weights, target)
    else:
        warn_of_poor_classes(scores, probes, target.classes)
