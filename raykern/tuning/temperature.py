"""Class scores into probabilities: p = softmax(asinh(scores / knee) / temperature).

Least-squares scores estimate the probabilities themselves, so where classes overlap the right
logit is near their logarithm, which a small knee gives. A large knee is the plain softmax.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax


def log_probabilities(scores: np.ndarray, temperature: float, knee: float) -> np.ndarray:
    return log_softmax(np.arcsinh(scores / knee) / temperature, axis=1)


def fit_temperature(scores: np.ndarray, one_hot: np.ndarray) -> tuple[float, float]:
    """The (temperature, knee) of least log loss, for held-out scores (n, classes).

    One row's worth of doubt is spread over the labels, or separable classes would give zero.
    """
    n, classes = scores.shape
    labels = (n * one_hot + 1 / classes) / (n + 1)

    def loss(logarithms: np.ndarray) -> float:
        return -float((labels * log_probabilities(scores, *np.exp(logarithms))).sum()) / n

    best = minimize(loss, [-1.0, -1.0], method="L-BFGS-B", bounds=[(-8, 4), (-4, 2)])
    temperature, knee = np.exp(best.x).tolist()
    return temperature, knee
