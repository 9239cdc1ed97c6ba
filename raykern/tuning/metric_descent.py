"""Learn a metric by stochastic descent on the leave-one-out error of patches that it draws."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from raykern.gp.leave_one_out_gradient import loss_gradient
from raykern.parallel.tasks import Mapper
from raykern.tuning.candidates import Candidate
from raykern.tuning.metric import Metric, Parameters
from raykern.tuning.tuning_set import TuningSet

PATCH_ROWS = 160  # a step costs the cube of this, and many cheap steps learn more
LANES = 2  # fixed, so that the result is the same for any number of workers
# Adam's step for each parameter. The zoom moves all scales at once. The mixing has many entries,
# which alone would be slow to flatten a useless direction, so its principal axes stretch too.
RATES = {
    "log_scale": 1.0,
    "zoom": 0.5,
    "log_ridge": 1.0,
    "log_bend": 1.0,
    "centre": 0.5,
    "mixing": 0.3,
    "stretch": 1.0,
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

    def forget(self, *names: str) -> None:
        self._moments = {
            name: moments for name, moments in self._moments.items() if name not in names
        }

    def steps(self, gradients: Parameters) -> Parameters:
        """Steps of about unit size, downhill. A matrix's entries share one normalisation."""
        steps = {}
        for name, gradient in gradients.items():
            mean, square, count = self._moments.get(name, (0, 0, 1))
            new_square = np.mean(gradient**2) if gradient.ndim == 2 else gradient**2
            mean, square = 0.8 * mean + 0.2 * gradient, 0.95 * square + 0.05 * new_square
            self._moments[name] = mean, square, count + 1
            size = np.sqrt(square / (1 - 0.95**count)) + 1e-10
            steps[name] = -mean / (1 - 0.8**count) / size
        return steps


@dataclass(frozen=True)
class _Lane:
    """One of the descents that run side by side in a round, from the same metric."""

    metric: Metric
    adam: _Adam
    rng: np.random.Generator
    rates: np.ndarray  # of each step


def descend(
    mapped: Mapper, metric: Metric, rate: float, rounds: int, n_steps: int, rng: np.random.Generator
) -> LearntMetric:
    """Local SGD: each round's lanes are tasks, and the next starts from the mean of their metrics.

    `mapped` shares a `Descent`.
    """
    adams = [_Adam() for _ in range(LANES)]
    for left in np.linspace(1, 0, rounds * n_steps, endpoint=False).reshape(rounds, -1):
        rates = rate * np.minimum(1, 2 * left + 0.05)
        lanes = [_Lane(metric, *state, rates) for state in zip(adams, rng.spawn(LANES))]
        metrics, adams, rows, errors = map(list, zip(*mapped(Descent.run, lanes)))
        metric = Metric.mean(metrics)
    seen, first = np.unique(np.concatenate(rows), return_index=True)
    return LearntMetric(metric, seen, np.concatenate(errors)[first])


@dataclass(frozen=True)
class Descent:
    data: TuningSet
    rows: np.ndarray  # the tuning set's rows that are not held out, standardised
    batch: int  # patches in each step of a lane
    fixed_ridge: float | None

    def run(self, lane: _Lane) -> tuple[Metric, _Adam, np.ndarray, np.ndarray]:
        """The lane's last state, its patches' rows, and the errors there."""
        metric = self._bounded(lane.metric).on_principal_axes(self.rows[:4096])
        adam, errors = copy.deepcopy(lane.adam), []
        adam.forget("mixing", "stretch")
        unmixed = metric.unmixed(self.rows)
        trend = self.data.trend(unmixed) * np.exp(metric.log_scale)[:, None]
        anchors = self.data.anchors(len(lane.rates) * self.batch, len(self.rows), lane.rng)
        patches = self.data.patches(metric.mixed(unmixed), anchors, PATCH_ROWS, lane.rng)
        for step, rate in enumerate(lane.rates):
            batch = patches[step * self.batch :][: self.batch]
            gradients, batch_errors = zip(
                *(self._gradients(metric, trend, patch) for patch in batch)
            )
            errors += batch_errors
            steps = adam.steps(
                {name: np.sum([g[name] for g in gradients], axis=0) for name in gradients[0]}
            )
            metric = self._bounded(_moved(metric, steps, rate))
        return metric, adam, np.concatenate(patches), np.concatenate(errors)

    def held_out_error(self, candidate: Candidate) -> float:
        return self.data.held_out_error(candidate)

    def _gradients(
        self, metric: Metric, trend: np.ndarray, patch: np.ndarray
    ) -> tuple[Parameters, np.ndarray]:
        rows, slope = self.rows[patch], trend / np.exp(metric.log_scale)[:, None]
        unmixed = metric.unmixed(rows)
        points = metric.mixed(unmixed - unmixed.mean(axis=0))
        residuals = self.data.targets[patch] - unmixed @ slope
        loss = loss_gradient(
            points, residuals, self.data.counts[patch], self.data.weights[patch], metric.ridge
        )
        gradients = metric.gradients(rows, unmixed, loss.points, -loss.targets @ slope.T)
        gradients |= {"zoom": gradients["log_scale"].sum(), "log_ridge": np.array(loss.log_ridge)}
        return gradients, loss.errors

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
    if metric.mixing is not None:
        steps["mixing"] += metric.mixing * np.expm1(steps.pop("stretch"))
    return replace(metric, **{name: getattr(metric, name) + step for name, step in steps.items()})
