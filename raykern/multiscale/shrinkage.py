"""In a pooled fit, the share of each cluster's own fit that is beyond chance.

A cluster's fit f of the residuals r has the agreement Σ r f with them. Noise alone would give some
of that, and Stein's estimate of the best multiple of f is the rest over Σ f².
"""

import numpy as np

from raykern.columns.moments import column_sizes
from raykern.gp.exact import Posterior
from raykern.linalg.hashing import normals_at
from raykern.multiscale.local import LocalModel

DRAWS, STREAM = 4, 8  # of noise, which measure a cluster's chance agreement to about a third
RARE = 12.0  # noise passes for a cluster's own signal with a chance below exp(−RARE)
DOUBT = 2.0  # standard errors, by which the other clusters' common gain is cut
# Of a tally: the cluster; its agreement, that by chance and Σ f², each over the noise's variance;
# and the logarithm of that variance.
WIDTH = 5


def tally(cluster: int, model: LocalModel, posterior: Posterior, seed: int) -> np.ndarray:
    """It counts the cluster's own rows alone, so that tallies are independent."""
    process, amplitude = posterior.process, column_sizes(posterior.amplitude[None])
    ridges, weights = process.ridges[:, None], np.zeros((len(process.counts), 1))
    own = model.slots[model.own]
    weights[own, 0] = process.counts[own]
    errors = ridges * posterior.coef / amplitude
    residuals = posterior.residuals / amplitude
    fitted, names = residuals - errors, np.empty(len(errors), np.int64)
    names[model.slots] = model.ids
    # The errors' own sizes with random signs, since noise is seldom even within a cluster.
    signs = np.sign(normals_at([seed, STREAM], names, np.arange(DRAWS)))
    noise = np.linalg.norm(errors, axis=1)[:, None] * signs
    by_chance = noise * (noise - ridges * posterior.factor.solve(noise)) / DRAWS
    sums = [(weights * terms).sum() for terms in (residuals * fitted, by_chance, fitted**2)]
    variance = (weights * errors**2).sum() / max(int(np.count_nonzero(weights)), 1)
    level = np.log(variance := variance + 1e-30) + 2 * np.log(amplitude).mean()
    return np.array([cluster, *np.divide(sums, variance), level])


def with_tallies(tallies: np.ndarray, new: np.ndarray) -> np.ndarray:
    """One for each cluster, in order. A new one takes the place of its cluster's old one."""
    both = np.concatenate([new, tallies.ravel()]).reshape(-1, WIDTH)
    return both[np.unique(both[:, 0], return_index=True)[1]]


def cluster_shares(tallies: np.ndarray) -> np.ndarray:
    """A cluster that stands out has its own share. The others, which cannot tell alone, have one
    in common. The bound on χ² is that of Laurent and Massart (2000)."""
    _, agreement, chance, size, level = tallies.T
    chance, size = np.maximum(chance, 0), size + 1e-30
    gains = agreement - chance
    stands_out = gains > 2 * np.sqrt(RARE * chance) + 2 * RARE
    variances = np.exp(level - level.max()) * ~stands_out
    error = np.sqrt(2 * chance @ variances**2)
    common = np.clip((gains @ variances - DOUBT * error) / (size @ variances or 1), 0, 1)
    return np.where(stands_out, np.clip(gains / size, common, 1), common)
