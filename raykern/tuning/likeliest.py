"""The most probable family, ridge and length scales, by the marginal likelihood and mild priors.

A parameter vector holds the logarithm of the ridge; that of each coordinate's gain, which is one
over its length scale; and then perhaps each coordinate's curvature κ. That maps it to
log(1 + κ x) / κ, since much in nature follows a power of its inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from raykern.gp.dense import by_points, inverse
from raykern.kernels.families import FAMILIES

MOST_RIDGE, LOG_GAINS = 1e3, np.log([1e-4, 1e3])
LEVEL_SPREAD = 2.5  # the prior deviation of the gains' mean logarithm
CURVATURE_SPREAD = 0.2
MOST_CURVED = 0.75  # of the way from the mean to the logarithm's pole, that a coordinate may reach
MOST_STEPS = 60


@dataclass(frozen=True)
class Observed:
    """targets (m, t) = mixing f(points) + noise, whose variance is the ridge over the `counts`.

    The points' coordinates are about as wide as a standardised column, or empty.
    """

    points: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    scatter: float = 0.0  # a further sum of squares, which is noise alone
    freedom: float = 0.0  # its degrees of freedom
    mixing: np.ndarray | None = None  # (m, points); without it, each target is at its own point

    def gram(self, K: np.ndarray) -> np.ndarray:
        return K if self.mixing is None else self.mixing @ K @ self.mixing.T


@dataclass(frozen=True)
class Start:
    family: str
    parameters: np.ndarray
    width: int  # of the points
    spread: float  # the prior deviation of a gain's logarithm from the mean of all


@dataclass(frozen=True)
class Mode:
    """A peak of the posterior."""

    start: Start  # from which a search would end here at once
    deviance: float  # with the gains integrated out, by Laplace's method
    n_fitted: float  # the effective number of gains that the data, and not the prior, decided

    @property
    def ridge(self) -> float:
        return float(np.exp(self.start.parameters[0]))

    @property
    def gains(self) -> np.ndarray:
        return np.exp(self.start.parameters[1 : 1 + self.start.width])

    @property
    def curvatures(self) -> np.ndarray:
        return self.start.parameters[1 + self.start.width :]

    def curved(self) -> Start:
        """From here, with curvatures too."""
        return replace(self.start, parameters=np.append(self.start.parameters, 0 * self.gains))


def first_start(family: str, ridge: float, n_coordinates: int, spread: float) -> Start:
    return Start(
        family, np.log([ridge, *[n_coordinates**-0.5] * n_coordinates]), n_coordinates, spread
    )


def likeliest(modes: Sequence[Mode]) -> Mode:
    return min(modes, key=lambda mode: mode.deviance)


def mode_from(
    data: Observed, start: Start, ridges: tuple[float, float] = (1e-10, MOST_RIDGE)
) -> Mode:
    """The peak that a quasi-Newton search reaches, with a ridge between these two."""
    ends = np.column_stack([data.points.max(0, initial=0.1), data.points.min(0, initial=-0.1)])
    curvatures = -MOST_CURVED / ends
    bounds = np.array([np.log(ridges), *[LOG_GAINS] * start.width, *curvatures])
    bounds = bounds[: len(start.parameters)]
    posterior = _Posterior(data, start.family, _prior_precision(start))
    best = minimize(
        posterior.deviance,
        np.clip(start.parameters, *bounds.T),
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        options={"maxfun": MOST_STEPS, "ftol": 1e-5, "gtol": 1e-3},
    )
    # These say how much more sharply than the prior the data fix each direction of the gains.
    root = np.linalg.cholesky(np.linalg.inv(posterior.precision))
    sharper = np.maximum(np.linalg.eigvalsh(root.T @ posterior.information(best.x) @ root), 0)
    deviance = best.fun * len(data.targets) + np.log1p(sharper).sum()
    return Mode(replace(start, parameters=best.x), deviance, np.sum(sharper / (1 + sharper)))


def deviance_at(data: Observed, start: Start) -> float:
    """For each row, with the prior's share and without a search."""
    return _Posterior(data, start.family, _prior_precision(start)).deviance(start.parameters)[0]


def curved(points: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + κ x) / κ, and its derivative by κ."""
    k = np.copysign(np.maximum(np.abs(curvatures), 1e-6), curvatures)
    values = np.log1p(k * points) / k
    return values, (points / (1 + k * points) - values) / k


def _prior_precision(start: Start) -> np.ndarray:
    of_gains = np.linalg.inv(start.spread**2 * np.eye(start.width) + LEVEL_SPREAD**2)
    count = len(start.parameters) - 1
    return block_diag(of_gains, np.eye(start.width) / CURVATURE_SPREAD**2)[:count, :count]


@dataclass(frozen=True)
class _Posterior:
    data: Observed
    family: str
    precision: np.ndarray  # of the prior on all parameters but the ridge

    def deviance(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """−2 log p for each target row, at the best amplitude, and its gradient.

        With a = G⁻¹y and the energy E = yᵀa + scatter / ridge, it is n log E + log det G, and its
        derivative by G is G⁻¹ − n a aᵀ / E.
        """
        data, ridge, (m, t) = self.data, np.exp(parameters[0]), self.data.targets.shape
        points, moves = self._points(parameters)
        by_gram, log_determinant, coef, energy = self._solved(points, ridge)
        n, kernel = m + data.freedom, FAMILIES[self.family]
        by_gram -= coef @ (coef.T * (n / energy))
        by_ridge = by_gram.diagonal() @ (ridge / data.counts)
        by_ridge += data.freedom - n * data.scatter / ridge / energy
        if data.mixing is not None:
            by_gram = data.mixing.T @ by_gram @ data.mixing
        by_gram *= kernel.gradient_terms(points, points)[0].factors
        by_others = (by_points(by_gram, points) * moves).sum(axis=1).ravel()
        apart = parameters[1:].copy()
        apart[: points.shape[1]] += np.log(points.shape[1]) / 2
        pull = self.precision @ apart
        deviance = n * np.log(energy / n / t) + log_determinant + data.freedom * parameters[0]
        deviance += apart @ pull
        return deviance / m, np.append(by_ridge, by_others + 2 * pull) / m

    def information(self, parameters: np.ndarray) -> np.ndarray:
        """The average information (Gilmour, Thompson and Cullis, 1995) on all but the ridge."""
        data, (points, moves) = self.data, self._points(parameters)
        precision, _, coef, energy = self._solved(points, np.exp(parameters[0]))
        factors = FAMILIES[self.family].gradient_terms(points, points)[0].factors
        total, x, dx = (
            np.zeros(self.precision.shape),
            np.tile(points, len(moves)),
            np.hstack(list(moves)),
        )
        for column in (coef if data.mixing is None else data.mixing.T @ coef).T:
            F = factors * column
            moved = x * dx * F.sum(axis=1)[:, None] + F @ (x * dx) - x * (F @ dx) - dx * (F @ x)
            moved = moved if data.mixing is None else data.mixing @ moved  # ∂G a, by parameter
            total += moved.T @ precision @ moved
        return total * (len(coef) + data.freedom) / energy / 2

    def _points(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Them (m, d), and their derivatives (1 or 2, m, d) by the log gains and the curvatures."""
        d = self.data.points.shape[1]
        gains, curvatures = np.exp(parameters[1 : 1 + d]), parameters[1 + d :]
        both = curved(self.data.points, curvatures) if len(curvatures) else [self.data.points]
        moves = np.multiply(both, gains)
        return moves[0], moves

    def _solved(
        self, points: np.ndarray, ridge: float
    ) -> tuple[np.ndarray, float, np.ndarray, float]:
        """G⁻¹, log det G, G⁻¹y and the energy."""
        data, kernel = self.data, FAMILIES[self.family]
        gram = data.gram(kernel.block(points, points))
        precision, log_determinant = inverse(gram, ridge / data.counts)
        coef = precision @ data.targets
        energy = abs(np.vdot(data.targets, coef)) + data.scatter / ridge + 1e-100
        return precision, log_determinant, coef, energy
