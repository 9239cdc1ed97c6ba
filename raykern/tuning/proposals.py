"""The candidates that enter the comparison, as far as the options leave a choice."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from raykern.kernels.base import Kernel
from raykern.kernels.families import FAMILIES, describe_kernel
from raykern.kernels.scaling import Scaling, principal_scalings
from raykern.linalg.least_squares import TREND_ROWS, trend_of
from raykern.parallel.pool import Pool
from raykern.parallel.tasks import sharing
from raykern.tuning.candidates import (
    MIDDLE,
    NOISY_RIDGE,
    Candidate,
    Request,
    best_candidate,
    tuned_on,
)
from raykern.tuning.few_rows import EXACT_ROWS, likeliest_candidate
from raykern.tuning.learning import learn_metrics
from raykern.tuning.likelihood_search import LikelihoodSearch
from raykern.tuning.options import WIDE, Options
from raykern.tuning.patches import Patch, random_patches
from raykern.tuning.sample import Sample
from raykern.tuning.screening import screened_columns
from raykern.tuning.tuning_set import TuningSet

LEAST_ROWS_TO_LEARN = 200  # with fewer, the 50 held-out rows cannot tell a gain from chance
LEAST_ROWS_TO_SCREEN, ROWS_PER_COLUMN = 40, 20  # with more for each, a descent finds the columns
LEAST_ROWS_FOR_AXES = 3000  # with fewer, the exact solve on all columns takes under a second
# Beyond this many columns, such as pixels, a metric is learnt only if principal axes do not win.
MANY_COLUMNS = 256
WIDEST_FOR_L1 = 100  # beyond this many columns, a kernel that cannot use BLAS is too slow
EUCLIDEAN = [name for name in FAMILIES if name != "l1"]  # whose gains the likelihood can descend
NEXT_FAMILIES = {MIDDLE: ["matern12", "matern52"], "matern12": ["l1"], "matern52": ["gaussian"]}
EVEN_RANGE = 5  # standard deviations: a uniform column spans 3.5, and a normal one 7
HOPELESS = 1.3  # times the least squared error on the patches
UNLIKELY = 0.2  # beyond the least loss of the likelihood: a tenth more error at every scale


@dataclass
class Proposer:
    sample: Sample
    scalings: list[Scaling]  # the fixed ones; the first is "standard" if there is a choice
    share: float  # of the rows that a cluster spans
    options: Options
    pool: Pool | None
    rng: np.random.Generator
    may_mix: bool = True  # whether a metric may mix the columns

    @property
    def may_learn(self) -> bool:
        return self.options.scaling == "auto" and not isinstance(self.options.kernel, Kernel)

    def metrics(self) -> list[Candidate]:
        """The best fixed scaling, or each number of principal axes, and then the learnt ones."""
        sample, options, (n, d) = self.sample, self.options, self.sample.rows.shape
        axes = []
        if (
            self.may_learn
            and self.may_mix
            and options.alpha != 0
            and d >= WIDE
            and n > LEAST_ROWS_FOR_AXES
        ):
            axes = principal_scalings(sample.rows, self.scalings[-1], self.rng)
        family = MIDDLE if options.kernel == "auto" else options.kernel
        self._patches = self._random_patches(sample, self.scalings)
        requests = [Request(scaling, family, options.alpha) for scaling in axes + self.scalings]
        tuned = self._tuned(self._patches, requests)
        fixed = best_candidate(tuned[len(axes) :])
        metrics, on_axes = [fixed], tuned[: len(axes)]
        axes_win = bool(axes) and best_candidate([*on_axes, fixed]) is not fixed
        if axes:  # all of the columns are slow to try, and stay only if they may win
            metrics = _hopeful(metrics * (not axes_win) + on_axes)
        if not self.may_learn or not fixed.error:
            return metrics
        # To interpolate, every column must count.
        if LEAST_ROWS_TO_SCREEN <= n < ROWS_PER_COLUMN * d and not axes_win and options.alpha != 0:
            metrics += self._screened()
        if n >= LEAST_ROWS_TO_LEARN and not (axes_win and d > MANY_COLUMNS):
            data = TuningSet.of(sample, self.share, options.has_trend, self.rng)
            learnt = learn_metrics(
                data, self.scalings[0], options, self.may_mix, self.pool, self.rng
            )
            metrics += learnt if family == MIDDLE else [self._retuned(learnt[-1], [family])[0]]
        return metrics

    def families(self, best: Candidate, tried: list[str]) -> list[str]:
        """Those to try next. A learnt metric is dear to tune in, so it goes one family rougher
        and one smoother, and on only where that won."""
        if self.options.kernel != "auto" or len(best.kernel.terms()) > 1:
            return []
        if not self.options.budget.is_thorough:
            return []
        names, family = list(FAMILIES), describe_kernel(best.kernel)["family"]
        names = NEXT_FAMILIES.get(family, []) if best.n_learnt else names
        is_narrow = len(best.scaling.shift) <= WIDEST_FOR_L1 and best.scaling.projection is None
        left_out = tried + ["l1"] * (not is_narrow) + ["matern52"] * best.is_noisy
        return [name for name in names if name not in left_out]

    def in_families(self, best: Candidate, families: list[str]) -> list[Candidate]:
        """In the same metric."""
        if best.n_learnt:
            return _hopeful(self._retuned(best, families))
        requests = [Request(best.scaling, f, self.options.alpha, best.kernel) for f in families]
        return [c for c in _hopeful([best, *self._tuned(self._patches, requests)]) if c is not best]

    @property
    def smooth_families(self) -> list[str]:
        """Those that the likelihood starts with."""
        if self.options.kernel == "auto":
            return ["gaussian", "matern52"]
        return [name for name in EUCLIDEAN if name == self.options.kernel]

    @property
    def may_search(self) -> bool:
        """Whether the likelihood may fit all of a kernel's parameters."""
        sample, options = self.sample, self.options
        if options.alpha == 0 and (options.kernel != "auto" or len(sample) > EXACT_ROWS):
            return False
        is_plain = sample.groups is None and not options.one_hot and sample.rows.shape[1] < WIDE
        return self.may_learn and is_plain and bool(self.smooth_families)

    def likeliest(self, best: Candidate) -> Candidate:
        known = self.sample, self.scalings[0], best, self.smooth_families, self.options, self.pool
        return likeliest_candidate(*known, np.random.default_rng([self.options.seed, 9]))

    def for_gaps(self, fine: Candidate) -> tuple[list[Candidate], list[Candidate]]:
        """The best for single rows on other coarse levels, and with a long term in their place.
        Then kernels that the likelihood fits afresh, the likeliest first, as `fine` may be misled.
        """
        options, (n, d), searches = self.options, self.sample.rows.shape, []
        is_auto = options.kernel == "auto"
        if is_auto or (options.kernel in EUCLIDEAN and options.alpha != 0):
            columns = np.arange(d) if self.may_learn and d <= n / ROWS_PER_COLUMN else None
            families = ("gaussian", "matern52", "matern12") if is_auto else (options.kernel,)
            searches = [
                partial(LikelihoodSearch.with_gains, family=f, columns=columns) for f in families
            ]
        count = len(searches)
        if is_auto and options.alpha != 0 and len(fine.kernel.terms()) == 1:
            added, straight = LikelihoodSearch.with_long_term, straightened(fine, self.sample.rows)
            searches += [
                partial(added, fine=straight, family="matern52", keep=False),
                partial(added, fine=straight, family="matern12", keep=True),
            ]
        fitted = self._likeliest(np.arange(n), searches)
        fresh = sorted(fitted[:count], key=lambda candidate: candidate.error)
        fresh = [c for c in fresh if c.error < fresh[0].error + UNLIKELY]
        if options.coarse != "kernel" or options.n_centers != "auto":
            return fitted[count:], fresh
        plain = [replace(c, trend=False, centers=False) for c in (fine, *fitted[count:])]
        return [*plain, replace(plain[-1], trend=True)], [replace(c, centers=False) for c in fresh]

    def _screened(self) -> list[Candidate]:
        rows, kernel = np.flatnonzero(~self.sample.reserved), self.options.kernel
        columns = screened_columns(
            self.scalings[0](self.sample.rows[rows]), self.sample.targets[rows]
        )
        if not len(columns) or kernel == "l1":
            return []
        family = "matern52" if kernel == "auto" else kernel
        (candidate,) = self._likeliest(
            rows, [partial(LikelihoodSearch.with_gains, family=family, columns=columns)]
        )
        return [replace(candidate, n_learnt=self.sample.rows.shape[1])]

    def _likeliest(self, rows: np.ndarray, searches: Sequence[Callable]) -> list[Candidate]:
        alpha = self.options.alpha
        likelihood = LikelihoodSearch.of(self.sample, rows, self.scalings[0], alpha, self.rng)
        with sharing(self.pool, likelihood, "Tuning") as mapped:
            return mapped(_searched, searches)

    def _retuned(self, learnt: Candidate, families: list[str]) -> list[Candidate]:
        """On patches of its own metric, and of what its trend leaves. An outlier in one of so few
        would ask for a large ridge, so that stays near the descent's, which saw far more."""
        sample, scaling = self.sample, learnt.scaling
        patches = self._random_patches(sample, [scaling])
        if learnt.trend and self.options.has_trend:
            some = slice(None, None, len(sample) // TREND_ROWS + 1)
            slopes = trend_of(
                scaling(sample.rows[some]), sample.targets[some], sample.counts[some]
            )[0]
            left = [patch.targets - scaling(patch.rows) @ slopes for patch in patches]
            patches = [replace(p, targets=t - t.mean(axis=0)) for p, t in zip(patches, left)]
        most = max(learnt.alpha, NOISY_RIDGE / 3)
        requests = [Request(scaling, f, self.options.alpha, learnt.kernel, most) for f in families]
        return [
            replace(learnt, kernel=tuned.kernel, alpha=tuned.alpha, error=tuned.error)
            for tuned in self._tuned(patches, requests)
        ]

    def _random_patches(self, sample: Sample, scalings: list[Scaling]) -> list[Patch]:
        count = self.options.budget.patches
        return random_patches(sample, scalings, self.share, self.rng, count, self.pool)

    def _tuned(self, patches: list[Patch], requests: list[Request]) -> list[Candidate]:
        with sharing(self.pool, patches, "Tuning") as mapped:
            return mapped(tuned_on, requests)


def _searched(
    likelihood: LikelihoodSearch, search: Callable[[LikelihoodSearch], Candidate]
) -> Candidate:
    return search(likelihood)


def straightened(candidate: Candidate, rows: np.ndarray) -> Candidate:
    """Without the bends of columns that have no tail, such as a time. Those follow chance changes
    of roughness, and would make the future seem near."""
    scaling = candidate.scaling
    if scaling.bend is None:
        return candidate
    rows = rows[:: len(rows) // 4096 + 1]
    even = np.ptp(rows, axis=0) < EVEN_RANGE * scaling.spread
    slopes = np.where(even, scaling.bend_slopes(rows).mean(axis=0), 1)
    straight = replace(scaling, bend=scaling.bend * ~even, gain=scaling.gain * slopes)
    return replace(candidate, scaling=straight)


def _hopeful(candidates: list[Candidate]) -> list[Candidate]:
    least = min(candidate.error for candidate in candidates)
    return [candidate for candidate in candidates if candidate.error <= HOPELESS * least]
