"""Propose kernels by their marginal likelihood, on patches that hold every scale alike.

Leave-one-out sees only the nearest neighbour's scale. The likelihood is the product of each row's
density given those before it, in any order, so it sees whatever scales its rows are apart.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.optimize import minimize

from raykern.gp.dense import by_points
from raykern.gp.marginal_likelihood import deviance_and_gradient
from raykern.kernels.compiled import squared_norms
from raykern.kernels.defaults import typical_distance
from raykern.kernels.families import FAMILIES, describe_kernel, named_kernel
from raykern.kernels.scaling import Scaling
from raykern.tuning.candidates import MIDDLE, RIDGES, Candidate
from raykern.tuning.patches import PATCH_ROWS, ladder, stratified_anchors
from raykern.tuning.sample import Sample

PATCHES = (6, 16)  # from a thousand rows, for a dozen parameters, to as many as a large fit affords
MOST_STEPS = 30  # of a search; later ones move the likelihood by less than its noise
GAINS = (1e-3, 1e5)  # the least and the most, in inverse distances across the data
MOST_GAINS = 8  # for each of two terms; with more, the patches are too few
LONG_GAINS, WEIGHTS = (0.05, 100), (1e-6, 1e5)  # of a long term
# Added to the targets. Without any, the many directions that hold nothing would outweigh the rest.
LEAST_NOISE = 1e-4
GAIN_SPREAD = 0.5  # the prior deviation of a gain's logarithm from the mean


@dataclass(frozen=True)
class LikelihoodSearch:
    """Its loss is the deviance for each row of a patch, and a patch has its own amplitude."""

    patches: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # rows, targets and counts
    standard: Scaling
    fixed_ridge: float | None

    @staticmethod
    def of(
        sample: Sample,
        rows: np.ndarray,
        standard: Scaling,
        alpha: float | str,
        rng: np.random.Generator,
    ) -> "LikelihoodSearch":
        """On some of the sample's rows."""
        points, size = standard(sample.rows[rows]), PATCH_ROWS
        count = int(np.clip(len(rows) // 6000, *PATCHES))
        if len(rows) <= 2.5 * PATCH_ROWS:
            count, size = 1, len(rows)
        patches = []
        for anchor in stratified_anchors(sample.chances[rows], count, rng):
            order = np.argsort(squared_norms(points - points[anchor]), kind="stable")
            at = rows[order[ladder(len(order), size, rng)]]
            noise = LEAST_NOISE * rng.standard_normal(sample.targets[at].shape)
            patches.append((sample.rows[at], sample.targets[at] + noise, sample.counts[at]))
        return LikelihoodSearch(patches, standard, None if alpha == "auto" else float(alpha))

    def with_long_term(self, fine: Candidate, family: str, keep: bool) -> Candidate:
        """The candidate with a multiple of a longer kernel added. It may `keep` its own length and
        ridge, and with them its errors at single rows."""
        clouds, far = self._clouds(fine.scaling, slice(None))
        if len(clouds) == 1:  # whose farthest rows may all lie at one end
            far = typical_distance(MIDDLE, *clouds)
        name, length = describe_kernel(fine.kernel).values()
        d = clouds[0].shape[1] if not keep and clouds[0].shape[1] <= MOST_GAINS else 1
        name, ridges = (name, (fine.alpha,) * 2) if keep else (MIDDLE, self._ridges)
        gains = (1 / length,) * 2 if keep else np.divide(GAINS, far)
        bounds = [ridges, (1, 1), *[gains] * d, WEIGHTS, *[np.divide(LONG_GAINS, far)] * d]
        start = [fine.alpha, 1, *[1 / length] * d, 3, *[1 / far] * d]
        _, (ridge, *fitted) = self._fitted([name, family], clouds, start, bounds)
        short, long = (
            np.squeeze(1 / np.array(inverse)) for inverse in (fitted[1 : d + 1], fitted[d + 2 :])
        )
        kernel = named_kernel(name, short) + fitted[d + 1] * named_kernel(family, long)
        return replace(fine, kernel=kernel, alpha=self._alpha(ridge))

    def with_gains(self, family: str, columns: np.ndarray | None) -> Candidate:
        """A ridge, and a gain for each of these columns alone. With None, one length for all."""
        clouds, far = self._clouds(self.standard, slice(None) if columns is None else columns)
        d = 1 if columns is None else len(columns)
        bounds = [self._ridges, (1, 1), *[np.divide(GAINS, far)] * d]
        loss, (ridge, _, *gains) = self._fitted([family], clouds, [1e-3, 1, *[1 / far] * d], bounds)
        if columns is None:
            kernel = named_kernel(family, 1 / gains[0])
            return Candidate(self.standard, kernel, self._alpha(ridge), loss)
        gain = np.zeros(len(self.standard.shift))
        gain[columns] = gains
        scaling = replace(self.standard, name="scales", bend=np.zeros(len(gain)), gain=gain)
        return Candidate(scaling, FAMILIES[family], self._alpha(ridge), loss, d)

    @property
    def _ridges(self) -> tuple[float, float]:
        if self.fixed_ridge is None:
            return RIDGES[0], RIDGES[-1]
        return max(self.fixed_ridge, RIDGES[0]), max(self.fixed_ridge, RIDGES[0])

    def _alpha(self, ridge: float) -> float:
        return ridge if self.fixed_ridge is None else self.fixed_ridge

    def _fitted(
        self, families: list[str], clouds: list[np.ndarray], start: list[float], bounds: list
    ) -> tuple[float, list[float]]:
        """The least loss, and its parameters: the ridge, then each term's weight and gains."""
        limits = np.log(bounds)
        best = minimize(
            self._loss,
            np.clip(np.log(start), *limits.T),
            (families, clouds),
            "L-BFGS-B",
            jac=True,
            bounds=limits,
            options={"maxfun": MOST_STEPS, "ftol": 1e-4},
        )
        return float(best.fun), np.exp(best.x).tolist()

    def _clouds(self, scaling: Scaling, columns: Any) -> tuple[list[np.ndarray], float]:
        """The patches' points, and the distance across the data."""
        clouds = [scaling(rows)[:, columns] for rows, _, _ in self.patches]
        far = typical_distance(MIDDLE, np.concatenate([points[-24:] for points in clouds]))
        return [np.ascontiguousarray(points - points[0]) for points in clouds], far

    def _loss(
        self, logarithms: np.ndarray, families: list[str], clouds: list[np.ndarray]
    ) -> tuple[float, np.ndarray]:
        ridge, terms = np.exp(logarithms[0]), np.exp(logarithms[1:]).reshape(len(families), -1)
        loss, by_ridge, by_terms = 0.0, 0.0, np.zeros(terms.shape)
        kernels = [FAMILIES[family] for family in families]
        for rows, (_, targets, counts) in zip(clouds, self.patches):
            scaled, m = [rows * term[1:] for term in terms], len(rows)
            grams = [t[0] * k.block(z, z) for k, z, t in zip(kernels, scaled, terms)]
            gram = reduce(np.add, grams)
            deviance, by_gram = deviance_and_gradient(gram, ridge / counts, targets)
            loss += deviance / m
            by_ridge += by_gram.diagonal() @ (ridge / counts) / m
            for kernel, z, K, term, by_term in zip(kernels, scaled, grams, terms, by_terms):
                pull = by_gram * kernel.gradient_terms(z, z)[0].factors
                by_gains = (by_points(pull, z) * z).reshape(-1, len(term) - 1).sum(axis=0)
                by_term += np.append(np.vdot(by_gram, K), term[0] * by_gains) / m
        # Rows on a few lines or levels say little of some columns, so the gains are kept alike.
        apart = np.log(terms[:, 1:]) - np.log(terms[:, 1:]).mean(axis=1, keepdims=True)
        by_terms[:, 1:] += 2 * apart / (m * GAIN_SPREAD**2)
        loss += (apart**2).sum() / (m * GAIN_SPREAD**2)
        return loss / len(clouds), np.append(by_ridge, by_terms) / len(clouds)
