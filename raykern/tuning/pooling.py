"""Propose a kernel for many noisy rows, by the likelihood of all of them together.

A patch or a cluster of such rows shows little but noise. So the rows are first summed into
estimates of the function at some centres, and the likelihood is that of those estimates.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.spatial import KDTree

from raykern.clustering.kmeans import kmeans_centers
from raykern.gp.dense import inverse
from raykern.kernels.families import FAMILIES, named_kernel
from raykern.linalg.least_squares import trend_of
from raykern.parallel.chunks import row_slices, rows_at
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import Candidate
from raykern.tuning.coarse_basis import noise_precisions
from raykern.tuning.few_rows import optimism_of
from raykern.tuning.likeliest import Mode, Observed, first_start, mode_from
from raykern.tuning.sample import Sample

MOST_ROWS = 1 << 16  # a kernel's parameters do not change with the rows, and these fix them well
FIRST_CENTERS = 256  # on which a search is quick, and which are enough in a few dimensions
ROWS_PER_CENTER = 8  # at least
FULL = 1 / 3  # degrees of freedom for each centre, beyond which the centres are too few
REACH = 8  # of the interpolating kernel, in spacings of the centres, which makes it a spline
# The likeliest Gaussian rules out whatever is too fine to have shown yet. A shorter one has less
# bias, so that its bands hold, and it goes on learning from more rows.
UNDERSMOOTHING = 1.45  # times the degrees of freedom
UNSEEN = 0.1  # and times this power of the fit's rows over the sample's
ROUGHER_PRICE = 8.0  # in the deviance, since that Gaussian has the better derivatives
BLOCK_ROWS = 4096  # of a task


def pooled_candidate(
    best: Candidate,
    sample: Sample,
    families: list[str],
    n_rows: int,
    most_centers: int,
    may_learn: bool,
    pool: Pool | None,
    rng: np.random.Generator,
) -> Candidate:
    """In the metric of the `best` so far, for a fit of `n_rows` rows. With no `most_centers` that
    is an exact solve, which weighs no rows by their noise. Unless it `may_learn`, there is one
    length scale for all the coordinates."""
    has_clusters = most_centers > 0
    rows, scaling = rng.permutation(len(sample))[:MOST_ROWS], best.in_own_units()[0]
    points, targets, counts = (
        scaling(rows_at(sample.rows, rows)),
        sample.targets[rows],
        sample.counts[rows],
    )
    if best.trend:
        slopes, offset = trend_of(points, targets, counts)
        targets = targets - points @ slopes - offset
    unit = np.sqrt(points.var(axis=0).mean()) or 1.0
    points = (points - points.mean(axis=0)) / unit
    starts = [
        first_start(family, 0.3, points.shape[1], 1.0 if may_learn else 0.01) for family in families
    ]
    for most in FIRST_CENTERS, max(most_centers, FIRST_CENTERS):
        centers = kmeans_centers(points, min(most, len(rows) // ROWS_PER_CENTER), rng)
        precisions, cells = noise_precisions(points, targets, centers := np.unique(centers, axis=0))
        weights = counts * precisions[cells] if has_clusters else counts
        data = _summed(centers, points, targets, weights, pool)
        share = len(rows) / len(sample)
        data = replace(
            data,
            scatter=data.scatter + share * sample.scatter.sum(),
            freedom=data.freedom + share * sample.replicates,
        )
        with sharing(pool, data, "Tuning") as mapped:
            modes = mapped(mode_from, starts)
        mode = min(modes, key=lambda m: m.deviance + ROUGHER_PRICE * (m.start.family != "gaussian"))
        freedom = _degrees_of_freedom(data, mode, times := n_rows / share / len(sample.slots))
        if freedom < FULL * most or len(rows) < MOST_ROWS:
            break
        starts = [mode.start]
    finer = UNDERSMOOTHING * times**UNSEEN if mode.start.family == "gaussian" else 1
    gains = mode.gains * finer ** (1 / len(mode.gains))
    lengths = scaling.length * unit / gains
    kernel = named_kernel(
        mode.start.family, lengths if may_learn and len(lengths) > 1 else lengths.mean()
    )
    return replace(
        best,
        kernel=kernel,
        alpha=mode.ridge,
        lead=None,
        centers=True,
        optimism=optimism_of(mode.n_fitted, len(sample.slots)),
        pooled=len(centers) * has_clusters,
    )


@dataclass(frozen=True)
class _Interpolation:
    """The functions W, each of which is one at its own centre and zero at the others."""

    centers: np.ndarray
    length: float
    inverse_gram: np.ndarray

    def sums(self, block: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
        """[WᵀW, Wᵀy], for points and targets with their counts."""
        (points, targets, counts), kernel = block, FAMILIES["matern52"]
        cardinal = (
            kernel.block(points / self.length, self.centers / self.length) @ self.inverse_gram
        )
        cardinal *= (root := np.sqrt(counts)[:, None])
        return np.hstack([cardinal.T @ cardinal, cardinal.T @ (targets * root)])


def _summed(
    centers: np.ndarray,
    points: np.ndarray,
    targets: np.ndarray,
    counts: np.ndarray,
    pool: Pool | None,
) -> Observed:
    """The targets' projection on W, in orthonormal axes, and what that leaves as their scatter."""
    length, p = REACH * float(np.median(KDTree(centers).query(centers, 2)[0][:, 1])), len(centers)
    gram = FAMILIES["matern52"].block(centers / length, centers / length)
    interpolation = _Interpolation(centers, length, inverse(gram, np.full(p, 1e-10))[0])
    blocks = [
        (points[at], targets[at], counts[at]) for at in row_slices(len(points), 1, BLOCK_ROWS)
    ]
    with sharing(pool, interpolation, "Tuning") as mapped:
        sums = reduce(np.add, mapped(_Interpolation.sums, blocks))
    values, vectors = np.linalg.eigh(sums[:, :p])
    kept = values > 1e-10 * values[-1]
    roots, axes = np.sqrt(values[kept])[:, None], vectors[:, kept].T
    projected = axes @ sums[:, p:] / roots
    scatter = max(counts @ (targets**2).sum(axis=1) - np.vdot(projected, projected), 0)
    freedom = len(points) - len(projected)
    return Observed(centers, projected, np.ones(len(projected)), scatter, freedom, axes * roots)


def _degrees_of_freedom(data: Observed, mode: Mode, times: float) -> float:
    """Of the fit to so many `times` as many rows."""
    points = data.points * mode.gains
    values = times * np.linalg.eigvalsh(
        data.gram(FAMILIES[mode.start.family].block(points, points))
    )
    return float(np.sum(np.abs(values) / (np.abs(values) + mode.ridge)))
