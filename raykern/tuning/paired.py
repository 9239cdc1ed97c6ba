"""The one test of whether a model is better than another: both predict the same held-out rows."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Gain:
    """The logarithm of a baseline's loss over another model's, and its standard error."""

    size: float = 0.0
    error: float = 0.0

    @staticmethod
    def of(terms: np.ndarray, baseline: np.ndarray) -> "Gain":
        """From the terms (n,) of the two losses. Each pair is of one row, or of one region."""
        ours, theirs = (np.nan_to_num(each.sum(), nan=np.inf) + 1e-24 for each in (terms, baseline))
        apart = np.linalg.norm(terms / ours - baseline / theirs)
        return Gain(float(np.log(theirs) - np.log(ours)), float(np.nan_to_num(apart)))

    def __add__(self, other: "Gain") -> "Gain":
        """For other held-out rows, whose errors are independent of these."""
        return Gain(self.size + other.size, float(np.hypot(self.error, other.error)))

    def __mul__(self, weight: float) -> "Gain":
        return Gain(weight * self.size, weight * self.error)

    def beyond_chance(self, doubt: float = 1.0) -> float:
        """The gain or the loss, moved towards zero by `doubt` standard errors."""
        return float(np.sign(self.size) * max(abs(self.size) - doubt * self.error, 0))


def gains(
    losses: np.ndarray, baseline: np.ndarray, weights: np.ndarray, price: float, doubt: float
) -> bool:
    """Whether rows' losses (n,) gain the `price` over the baseline's, and `doubt` standard errors.

    Where a few rows hold most of the loss, they drown the evidence of the rest. So the losses'
    roots may show the gain instead, by more standard errors, since they have a second chance.
    """
    plain, of_roots = (Gain.of(weights * losses**p, weights * baseline**p) for p in (1, 0.5))
    is_clear = max(plain.beyond_chance(doubt), of_roots.beyond_chance(2.5 * doubt)) > 0
    return bool(plain.size > price and is_clear)
