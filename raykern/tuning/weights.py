"""Weigh members by their predictions of the same held-out rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, nnls
from scipy.special import kl_div, log_softmax


@dataclass(frozen=True)
class HeldOutLoss:
    """Squared error, or log loss. Scores (n, t) are predictions, or logits of the classes."""

    truth: np.ndarray  # (n, t): targets, or the classes' indicators
    row_weights: np.ndarray
    sizes: np.ndarray | None  # by which each target's errors are divided; None for classes

    def __getitem__(self, rows: np.ndarray) -> "HeldOutLoss":
        return replace(self, truth=self.truth[rows], row_weights=self.row_weights[rows])

    def of_rows(self, scores: np.ndarray) -> np.ndarray:
        if self.sizes is None:
            return -(self.truth * log_softmax(scores, axis=1)).sum(axis=1)
        return (((self.truth - scores) / self.sizes) ** 2).mean(axis=1)

    def best_weights(self, members: np.ndarray) -> np.ndarray:
        """For their scores (k, n, t): none negative. Those of predictions sum to one, and the sum
        of those of logits is the inverse of a temperature."""
        shares, k = self.row_weights[:, None] / self.row_weights.sum(), len(members)
        if self.sizes is not None:
            errors = ((self.truth - members) / self.sizes * shares**0.5).reshape(k, -1).T
            weights = nnls(np.vstack([errors, np.ones(k)]), np.append(0 * errors[:, 0], 1))[0]
            return weights / weights.sum()
        n, t = self.truth.shape
        labels = shares * (n * self.truth + 1 / t) / (n + 1)  # one row's doubt keeps them finite

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            logs = log_softmax(np.tensordot(weights, members, 1), axis=1)
            return -np.vdot(labels, logs), np.tensordot(members, shares * np.exp(logs) - labels, 2)

        return minimize(loss, np.full(k, 1 / k), jac=True, bounds=[(0, None)] * k, tol=1e-9).x

    def mixed(self, members: np.ndarray) -> np.ndarray:
        """Each row's loss under the best weights."""
        return self.of_rows(np.tensordot(self.best_weights(members), members, 1))

    def cross_fitted(self, members: np.ndarray) -> np.ndarray:
        """Scores (n, t), each row's by weights that were fitted without its fifth of the rows."""
        scores, fifths = np.empty(self.truth.shape), np.arange(len(self.truth)) % 5
        for held in (fifths == k for k in range(5)):
            weights = self[~held].best_weights(members[:, ~held])
            scores[held] = np.tensordot(weights, members[:, held], 1)
        return scores


class HeldOutDeviance(HeldOutLoss):
    """Poisson's, of one target. The weights' sum is free, and keeps the targets' total."""

    def of_rows(self, scores: np.ndarray) -> np.ndarray:
        return 2 * kl_div(self.truth, np.maximum(scores, 1e-300))[:, 0]

    def best_weights(self, members: np.ndarray) -> np.ndarray:
        k, shares = len(members), self.row_weights / self.row_weights.sum()
        unit = shares @ members[0, :, 0]
        truth, means = self.truth[:, 0] / unit, members[:, :, 0] / unit

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            mixed = weights @ means + 1e-12
            return shares @ kl_div(truth, mixed), means @ (shares * (1 - truth / mixed))

        return minimize(loss, np.full(k, 1 / k), jac=True, bounds=[(0, None)] * k, tol=1e-9).x
