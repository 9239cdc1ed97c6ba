"""Class scores into probabilities: p = softmax(asinh(scores / knee) / temperature).

Least-squares scores estimate the probabilities themselves, so where classes overlap the right
logit is near their logarithm, which a small knee gives. A large knee is the plain softmax.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax


def log_probabilities(scores: np.ndarray, temperature: float, knee: float) -> np.ndarray:
    return log_softmax(np.arcsinh(scores / knee) / temperature, axis=1)


def fit_temperature(
    scores: np.ndarray, one_hot: np.ndarray, weights: np.ndarray | None = None
) -> tuple[float, float]:
    """The (temperature, knee) of least log loss, for held-out scores (n, classes).

    One row's worth of doubt is spread over the labels, or separable classes would give zero.
    """
    weights = np.ones(len(scores)) if weights is None else weights
    n, shares = weights.sum(), weights[:, None] / weights.sum()
    labels = shares * (n * one_hot + 1 / scores.shape[1]) / (n + 1)

    def loss(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        temperature, knee = np.exp(logarithms)
        logs = log_probabilities(scores, temperature, knee)
        pull = (labels - shares * np.exp(logs)) / temperature
        moves = np.arcsinh(scores / knee), scores / np.hypot(scores, knee)
        return -float((labels * logs).sum()), np.array([(pull * move).sum() for move in moves])

    best = minimize(loss, [-1.0, -1.0], jac=True, method="L-BFGS-B", bounds=[(-8, 4), (-4, 2)])
    temperature, knee = np.exp(best.x).tolist()
    return temperature, knee
