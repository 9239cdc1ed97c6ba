"""What conditions do to a row, so that a latent can hold the rest and mean the same under all.

A row is mean(x) + spread(x) × residual, column by column, and a label may also hide some columns.
Only effects beyond chance count, so a condition that does nothing changes nothing in an edit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from raykern.columns.moments import column_sizes
from raykern.sampling.occlusion import Occlusion, occlusions_in
from raykern.store.arrays import Arrays

FALSE_ALARMS = 0.01  # the chance that any effect of a fit is noise
ROWS_PER_TERM = 4
MOST_CROSSED = 8  # conditions, whose products are terms too
BENDS = 4  # of the lines in each number
LEAST_SPREAD = 0.1  # of the mean one; a smaller estimate would blow up the noise in its residuals


@dataclass(frozen=True)
class Terms:
    """Functions of the conditions that are orthonormal over the training rows, and have no mean:
    lines, lines that bend, and products of two. Beyond the training range they are constant."""

    ends: np.ndarray  # (2, q)
    bends: np.ndarray  # (q, BENDS), as shares of the range
    weights: np.ndarray  # (the raw terms, p)

    @staticmethod
    def of(X: np.ndarray) -> "Terms":
        ends = np.array([X.min(axis=0), X.max(axis=0)])
        shares = np.arange(1, BENDS + 1) / (BENDS + 1)
        bends = np.quantile((X - ends[0]) / column_sizes(np.diff(ends, axis=0)), shares, axis=0).T
        raw = Terms(ends, bends, np.empty(0))._raw(X)
        return Terms(ends, bends, _gram_schmidt(raw, 1 + len(X) // ROWS_PER_TERM)[:, 1:])

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return self._raw(X) @ self.weights

    def _raw(self, X: np.ndarray) -> np.ndarray:
        places = (np.clip(X, *self.ends) - self.ends[0]) / column_sizes(np.diff(self.ends, axis=0))
        hinges = np.maximum(places[:, :, None] - self.bends, 0).reshape(len(X), -1)
        left, right = np.triu_indices(min(X.shape[1], MOST_CROSSED), 1)
        return np.column_stack(
            [np.ones(len(X)), places, hinges, places[:, left] * places[:, right]]
        )


def _gram_schmidt(columns: np.ndarray, most: int) -> np.ndarray:
    """W, such that columns @ W is orthonormal. A column that adds nothing is passed over."""
    gram, weights = columns.T @ columns, np.zeros((columns.shape[1], 0))
    for j in np.flatnonzero(gram.diagonal()).tolist():
        new = np.eye(1, len(gram), j)[0] - weights @ (overlaps := gram[j] @ weights)
        rest = gram[j, j] - overlaps @ overlaps
        if rest > 1e-8 * gram[j, j] and weights.shape[1] < most:
            weights = np.column_stack([weights, new / np.sqrt(rest)])
    return weights


def beyond_chance(terms: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients (p, d) of orthonormal terms, less those that noise could give. Each has
    White's variance, since the noise may follow the conditions too."""
    centred = (values - values.mean(axis=0)) / (sizes := column_sizes(values))
    coef = terms.T @ centred
    leverages = np.minimum(1 / len(terms) + (terms**2).sum(axis=1, keepdims=True), 0.9)
    variances = (terms**2).T @ ((centred - terms @ coef) / (1 - leverages)) ** 2
    limits = chdtri(1, FALSE_ALARMS / max(coef.size, 1)) * variances
    shares = np.divide(limits, coef**2, out=np.ones_like(coef), where=coef**2 > limits)
    return coef * (1 - shares**4) * sizes


@dataclass(frozen=True)
class Effects:
    terms: Terms
    means: np.ndarray  # (p, d)
    spreads: np.ndarray  # (p, d), about one
    center: np.ndarray  # (d,)
    occlusions: list[Occlusion]

    @staticmethod
    def of(X: np.ndarray, Y: np.ndarray, may_hide: bool) -> "Effects":
        occlusions = occlusions_in(X, Y) if may_hide else []
        for occlusion in occlusions:
            Y = occlusion.filled(X, Y)
        terms, center = Terms.of(X), Y.mean(axis=0)
        means = beyond_chance(at := terms(X), Y)
        errors = np.abs(Y - center - at @ means)
        spreads = beyond_chance(at, errors / column_sizes(errors.mean(axis=0, keepdims=True)))
        # Inferred cells vary less, and to stretch them would add error.
        for occlusion in occlusions:
            spreads[:, occlusion.columns] = 0
        return Effects(terms, means, spreads, center, occlusions)

    def removed(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """The residuals, in the columns' own units."""
        for occlusion in self.occlusions:
            Y = occlusion.filled(X, Y)
        mean, spread = self._at(X)
        return (Y - mean) / spread

    def restored(self, X: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        mean, spread = self._at(X)
        Y = mean + spread * residuals
        for occlusion in self.occlusions:
            Y = occlusion.hidden(X, Y)
        return Y

    def _at(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = self.terms(X)
        return self.center + terms @ self.means, np.maximum(1 + terms @ self.spreads, LEAST_SPREAD)

    def arrays(self) -> Arrays:
        terms = self.terms
        arrays = {"ends": terms.ends, "bends": terms.bends, "weights": terms.weights}
        arrays |= {"means": self.means, "spreads": self.spreads, "center": self.center}
        for k, occlusion in enumerate(self.occlusions):
            arrays |= {f"{name}-{k}": array for name, array in occlusion.arrays().items()}
        return arrays

    @staticmethod
    def from_arrays(arrays: Arrays) -> "Effects":
        count = sum(name.startswith("label-") for name in arrays)
        occlusions = [Occlusion.from_arrays(arrays, f"-{k}") for k in range(count)]
        terms = Terms(arrays["ends"], arrays["bends"], arrays["weights"])
        return Effects(terms, arrays["means"], arrays["spreads"], arrays["center"], occlusions)
