"""Learn a metric by stochastic descent on the leave-one-out error of patches that it draws."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raykern.parallel.threads import map_on_cores
from raykern.tuning.leave_one_out import loss_gradient
from raykern.tuning.metric import Metric, Parameters
from raykern.tuning.tuning_set import TuningSet

PATCH_ROWS = 160  # a step costs the cube of this, and many cheap steps learn more
ROUNDS = 4  # each draws new patches, under the metric so far
# Adam's step for each parameter. The zoom moves all scales at once; the mixing has many entries.
RATES = {
    "log_scale": 1.0,
    "zoom": 0.5,
    "log_ridge": 1.0,
    "log_bend": 1.0,
    "centre": 0.5,
    "mixing": 0.3,
}
LEAST_RIDGE = 1e-7  # with less, rounding swamps the gradient


@dataclass(frozen=True)
class LearntMetric:
    """A metric, and the errors (n, t) that it left at some rows of the tuning set."""

    metric: Metric
    rows: np.ndarray
    errors: np.ndarray


class _Adam:
    def __init__(self) -> None:
        self._moments: dict[str, tuple] = {}
        self._count = 0

    def steps(self, gradients: Parameters) -> Parameters:
        """Steps of about unit size, downhill. A matrix's entries share one normalisation."""
        self._count += 1
        found = {}
        for name, gradient in gradients.items():
            mean, square = self._moments.get(name, (0, 0))
            new_square = np.mean(gradient**2) if gradient.ndim == 2 else gradient**2
            mean, square = 0.8 * mean + 0.2 * gradient, 0.95 * square + 0.05 * new_square
            self._moments[name] = mean, square
            size = np.sqrt(square / (1 - 0.95**self._count)) + 1e-10
            found[name] = -mean / (1 - 0.8**self._count) / size
        return found


@dataclass(frozen=True)
class Descent:
    data: TuningSet
    rows: np.ndarray  # the tuning set's rows that are not held out, standardised
    n_steps: int  # in each round
    batch: int  # patches in each step
    fixed_ridge: float | None

    def __call__(self, metric: Metric, rate: float, rng: np.random.Generator) -> LearntMetric:
        adam, n = _Adam(), len(self.rows)
        metric = self._bounded(metric)
        for turn in range(ROUNDS):
            unmixed = metric.unmixed(self.rows)
            trend = self.data.trend(unmixed) * np.exp(metric.log_scale)[:, None]
            anchors = self.data.anchors(self.n_steps * self.batch, n, rng)
            patches = self.data.patches(metric.mixed(unmixed), anchors, PATCH_ROWS, rng)
            errors = []
            for step in range(self.n_steps):
                batch = patches[step * self.batch :][: self.batch]
                gradients, found = zip(
                    *map_on_cores(partial(self._gradients, metric, trend), batch)
                )
                errors += found
                steps = adam.steps(
                    {k: np.sum([s[k] for s in gradients], axis=0) for k in gradients[0]}
                )
                left = 1 - (turn + step / self.n_steps) / ROUNDS
                metric = self._bounded(_moved(metric, steps, rate * min(1, 2 * left + 0.05)))
        rows, first = np.unique(np.concatenate(patches), return_index=True)
        return LearntMetric(metric, rows, np.concatenate(errors)[first])

    def _gradients(
        self, metric: Metric, trend: np.ndarray, patch: np.ndarray
    ) -> tuple[Parameters, np.ndarray]:
        rows, slope = self.rows[patch], trend / np.exp(metric.log_scale)[:, None]
        unmixed = metric.unmixed(rows)
        points = metric.mixed(unmixed - unmixed.mean(axis=0))
        residuals = self.data.targets[patch] - unmixed @ slope
        found = loss_gradient(
            points, residuals, self.data.counts[patch], self.data.weights[patch], metric.ridge
        )
        gradients = metric.gradients(rows, unmixed, found.points, -found.targets @ slope.T)
        gradients |= {"zoom": gradients["log_scale"].sum(), "log_ridge": np.array(found.log_ridge)}
        return gradients, found.errors

    def _bounded(self, metric: Metric) -> Metric:
        """No column vanishes: the trend may need it, and so may interpolation, all the more."""
        ridge = metric.ridge if self.fixed_ridge is None else self.fixed_ridge
        top = min(metric.log_scale.max(), 8)
        return replace(
            metric,
            log_scale=np.clip(metric.log_scale, top - (5 if self.fixed_ridge == 0 else 11), 8),
            log_bend=np.minimum(metric.log_bend, 8),
            log_ridge=np.log(np.clip(ridge, LEAST_RIDGE, self.fixed_ridge or 100)),
        )


def _moved(metric: Metric, steps: Parameters, rate: float) -> Metric:
    steps = {name: rate * RATES[name] * step for name, step in steps.items()}
    steps["log_scale"] = steps["log_scale"] + steps.pop("zoom")
    steps["centre"] /= np.sqrt(1 + np.exp(2 * metric.log_bend))  # in widths of the bend
    return replace(metric, **{name: getattr(metric, name) + step for name, step in steps.items()})
