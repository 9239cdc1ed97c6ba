"""A scale on which a skewed target's errors are even, and the way back from it to the mean."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import boxcox1p, inv_boxcox1p

LEAST_ROWS, BINS = 200, 8
LEAST_SLOPE = 0.3  # of log error on log prediction; that of counts is a half
OFFSET = 0.25  # of the mean target, below which the transform is nearly straight
SWEEPS = 300


@dataclass(frozen=True)
class PowerTransform:
    """f = ((1 + y / unit)^power − 1) / power, which is a logarithm for a power of zero.

    Its inverse is near the median of y, not the mean. So the mean is a sum of three rising curves
    of f, whose `coef` are fitted to held-out rows.
    """

    unit: float
    power: float
    top: float  # the largest f in training, beyond which the mean goes on as a line
    blur: float = 0.0  # the held-out error of f, over which the curves bend at zero
    coef: tuple[float, ...] = ()

    @staticmethod
    def of(targets: np.ndarray, means: np.ndarray) -> "PowerTransform | None":
        """From held-out rows (n,). None unless the errors grow with the predictions: where they
        grow as their power b, the power 1 − b of the targets has even ones."""
        if len(targets) < LEAST_ROWS or targets.min() < 0:
            return None
        bins = np.array_split(np.argsort(means), BINS)
        unit, errors = (
            OFFSET * targets.mean(),
            np.abs(targets - means),
        )
        levels, sizes = np.array([(targets[at].mean() + unit, errors[at].mean()) for at in bins]).T
        if not (sizes.all() and levels[-1] > 2 * levels[0]):
            return None
        if (slope := np.polyfit(np.log(levels), np.log(sizes), 1)[0]) < LEAST_SLOPE:
            return None
        power = max(1 - float(slope), 0.0)
        return PowerTransform(float(unit), power, float(boxcox1p(targets.max() / unit, power)))

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        return boxcox1p(targets / self.unit, self.power)

    def calibrated(
        self, latent: np.ndarray, targets: np.ndarray, weights: np.ndarray
    ) -> "PowerTransform":
        """To held-out predictions (n,) of f, by Poisson's likelihood, which keeps the total. The
        updates of Richardson and Lucy leave no coefficient negative."""
        blurred = replace(self, blur=float(np.mean(np.abs(self(targets) - latent))) / 2 + 1e-9)
        curves, relative = blurred._curves(latent), weights * targets / self.unit
        totals = weights @ curves
        coef = relative.sum() / totals * [0.01, 0.09, 0.9]
        for _ in range(SWEEPS):
            coef *= (relative / (curves @ coef)) @ curves / totals
        return replace(blurred, coef=tuple(coef.tolist()))

    def mean(self, latent: np.ndarray) -> np.ndarray:
        return self.unit * (self._curves(latent) @ self.coef)

    def slope(self, latent: np.ndarray) -> np.ndarray:
        """The derivative of `mean`."""
        step = 1e-4 * self.blur
        return (self.mean(latent + step) - self.mean(latent - step)) / (2 * step)

    def _curves(self, latent: np.ndarray) -> np.ndarray:
        positive = self.blur * np.logaddexp(0, latent / self.blur)
        inverse = inv_boxcox1p(within := np.minimum(positive, self.top), self.power)
        inverse += (positive - within) * (1 + inverse) ** (1 - self.power)
        return np.stack([np.ones(latent.shape), positive, inverse], axis=-1)
