"""Joint draws about the posterior mean: a function from the prior, less a cluster's fit of it.

Every cluster corrects the same function, observed with the same noise at each training row, so
neighbours agree where they overlap.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.gp.sparse import SparsePosterior
from raykern.kernels.base import Kernel
from raykern.kernels.spectra import draw_spectrum
from raykern.linalg.cholesky import variance_of
from raykern.linalg.hashing import normals_at
from raykern.multiscale.local import HeldCluster, LocalSettings
from raykern.multiscale.queries import GetFactor
from raykern.parallel.chunks import row_slices

_FREQUENCIES, _AMPLITUDES, _NOISE, _SLOPES, _COARSE = range(101, 106)  # streams that no fit uses
TAIL, LEAST_TAIL = 1e-4, 1e-15  # times the ridge: a tenth of the variance of a thousand rows' mean
FLOAT32_FROM = 1e-6  # a ridge whose noise is thousands of times the rounding of a draw


@dataclass(frozen=True)
class PriorFunctions:
    """x ↦ [cos, sin](2π turns x) amplitudes."""

    turns: np.ndarray  # (f, d)
    amplitudes: np.ndarray  # (2 f, functions)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        count, dtype = len(self.turns), self.amplitudes.dtype
        values = np.empty((len(points), self.amplitudes.shape[1]))
        for rows in row_slices(len(points), 8 * count):
            phases = points[rows] @ self.turns.T
            phases -= np.rint(phases)  # in float64, since a fine wave turns millions of times
            angles = np.multiply(phases, 2 * np.pi, dtype=dtype)
            values[rows] = np.cos(angles) @ self.amplitudes[:count]
            values[rows] += np.sin(angles, out=angles) @ self.amplitudes[count:]
        return values


@dataclass(frozen=True)
class Draws:
    """Some of a seed's draws, by number. It is a question for clusters, as those of `queries`."""

    seed: int
    numbers: range
    n_targets: int
    _priors: dict[Kernel, PriorFunctions] = field(default_factory=dict)

    def __call__(self, held: HeldCluster, points: np.ndarray, factor: GetFactor) -> np.ndarray:
        """(n, t, draws)."""
        model, prior = held.model, self._prior(held.kernel, held.settings, points)
        each = self._normals(_NOISE, model.ids) / np.sqrt(model.member_weights)[:, None]
        noise = mean_by_slot(each, model.slots, model.weights)[0]
        observed = prior(model.points + model.origin) + noise * held.settings.alpha**0.5
        fitted = held.placed.product(held.kernel, points - model.origin, factor().solve(observed))
        deviations = (prior(points) - fitted).reshape(len(points), self.n_targets, -1)
        return deviations * model.amplitude[:, None]

    def of_coarse(
        self, posterior: SparsePosterior, settings: LocalSettings, points: np.ndarray
    ) -> np.ndarray:
        """A pooled coarse level's, for a unit amplitude: (n, t, draws)."""
        prior = replace(self, _priors={})._prior(
            settings.kernel, replace(settings, allow_float32=False), points
        )
        normals = self._normals(_COARSE, np.arange(posterior.root.shape[1]))
        return posterior.deviations(points, prior, normals).reshape(len(points), self.n_targets, -1)

    def slopes(self) -> np.ndarray:
        """A further standard normal for each target and draw, (t, draws)."""
        return self._normals(_SLOPES, np.arange(1)).reshape(self.n_targets, -1)

    def _normals(self, stream: int, rows: np.ndarray) -> np.ndarray:
        functions = np.arange(self.n_targets)[:, None] + self.n_targets * np.array(self.numbers)
        return normals_at([self.seed, stream], rows, functions.ravel())

    def _prior(self, kernel: Kernel, settings: LocalSettings, points: np.ndarray) -> PriorFunctions:
        if kernel not in self._priors:
            ridge = settings.alpha / variance_of(kernel.diagonal(points[:1]))
            rng = np.random.default_rng([self.seed, _FREQUENCIES])
            least = float(np.clip(TAIL * ridge, LEAST_TAIL, TAIL))
            frequencies, weights = draw_spectrum(kernel, points.shape[1], least, rng)
            amplitudes = self._normals(_AMPLITUDES, np.arange(2 * len(weights)))
            amplitudes *= np.sqrt(np.tile(weights, 2))[:, None]
            dtype = np.float32 if settings.allow_float32 and ridge >= FLOAT32_FROM else np.float64
            self._priors[kernel] = PriorFunctions(frequencies / 2 / np.pi, amplitudes.astype(dtype))
        return self._priors[kernel]
