"""How the size of a column's residuals follows the columns before it.

A leaf's donors have the spread of its middle, however far out a row lies. A regression reaches the
edge, where the rows are too few for a leaf of their own.
"""

import numpy as np
from scipy.special import chdtri

from raykern.sampling.triangular.ridge import ridge_coefficients

CHANCE = 0.02  # that any term is noise
STEPS = 3  # of Fisher's scoring, after each new term
STEP_PRICE = 1.5  # on a jump's gain, since it has chosen its place, and is flat out to the edge
MOST_TERMS = 6
WILD = 6.0  # times its spread; a larger residual counts as no more


def fitted_spread(features: np.ndarray, residuals: np.ndarray) -> np.ndarray | None:
    """As `spreads_at` takes it, or None if the spread is even. It is a gamma regression of the
    residuals' sizes, whose terms enter one by one while a score test finds any."""
    sizes = np.abs(residuals)
    if np.median(sizes) < 1e-4:  # the relation is exact
        return None
    sizes, chosen, logs = sizes / sizes.mean(), [0], np.zeros(len(sizes))
    rest = features - features.mean(axis=0)
    limit, least = chdtri(1, CHANCE / features.shape[1]), 1e-6 * (rest**2).sum(axis=0) + 1e-300
    prices = np.where((features**2 == features).all(axis=0), STEP_PRICE, 1)
    for _ in range(MOST_TERMS):
        ratios = np.minimum(sizes / np.exp(logs), WILD)
        ratios -= ratios.mean()
        gains = (ratios @ rest) ** 2 / np.maximum(
            np.maximum(ratios**2, ratios.var()) @ rest**2, least
        )
        if gains[best := int((gains / prices).argmax())] <= limit:
            break
        chosen.append(best)
        rest -= np.outer(rest[:, best], rest[:, best] @ rest / (rest[:, best] @ rest[:, best]))
        for _ in range(STEPS):
            working = logs + np.minimum(sizes / np.exp(logs), WILD) - 1
            logs = features[:, chosen] @ (
                coef := ridge_coefficients(features[:, chosen], working, 1e-3)
            )
    if len(chosen) == 1:
        return None
    (spread := np.zeros(2 + features.shape[1]))[2 + np.array(chosen)] = coef
    spread[:2] = logs.min(), logs.max()
    return spread
