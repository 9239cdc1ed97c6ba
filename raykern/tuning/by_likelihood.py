"""When the likelihood's finalists are tried, and how they meet the best of the others."""

from dataclasses import replace

import numpy as np

from raykern.tuning.candidates import Candidate
from raykern.tuning.comparison import Comparison
from raykern.tuning.few_rows import EXACT_ROWS, optimism_of
from raykern.tuning.options import WIDE
from raykern.tuning.pooling import pooled_candidate
from raykern.tuning.proposals import Proposer, straightened

EXACT = 0.03  # an error at single rows, below which the likelihood has often gained severalfold
# Steps on so few held-out errors can end in a nearly flat kernel with such a ridge. That is a
# polynomial with much noise, and an optimiser then asks for its best run again and again. Its
# errors are as flattered as if the polynomial's terms had been fitted to them.
TINY_RIDGE, FLAT_TERMS = 1e-5, 30
DISTINCT = 0.8  # of the targets; with fewer, they are counts or grades
# The leverage up to which a fit is mostly noise: of one cluster, which is quick, and of more.
MOSTLY_NOISE = (0.25, 0.05)
POOLING_GAIN = 0.003  # in log error, beyond what the trials can show


def likeliest_or(best: Candidate, proposer: Proposer, comparison: Comparison) -> Candidate:
    """Where rows are few, the likelihood's own choice leads. They are judged by density, since an
    optimiser's rows crowd together, and the few lone ones would hold all of the squared error. But
    targets that tie have no density."""
    sample, n = proposer.sample, len(proposer.sample)
    if not proposer.may_search:
        return best
    if n > EXACT_ROWS:  # then it sees a sample, which only suits exact data
        is_exact = proposer.options.budget.is_thorough and comparison.errors(best, ["rows"]) < EXACT
        return comparison.best([best, proposer.likeliest(best)]) if is_exact else best
    likeliest, optimism = proposer.likeliest(best), optimism_of(1 + best.n_learnt / 3, n)
    is_flat = proposer.options.alpha == "auto" and best.alpha < TINY_RIDGE
    risks = [likeliest.optimism, optimism + is_flat * optimism_of(FLAT_TERMS, n)]
    if len(np.unique(sample.targets, axis=0)) > DISTINCT * n:
        leads = comparison.gain_in_density(likeliest, best) >= risks[0] - risks[1]
    else:
        leads = comparison.best([likeliest, best], risks=risks) is likeliest
    best = likeliest if leads else replace(best, optimism=optimism)
    is_flattered = not best.needs_reserved_rows(n)
    return replace(best, optimism=is_flattered * best.optimism / sample.repeats)


def pooled_unless_worse(
    fine: Candidate, proposer: Proposer, comparison: Comparison, n_rows: int
) -> Candidate | None:
    """Where clusters see mostly noise, the likelihood of all the rows proposes a kernel. No cluster
    can show what pooling gains, so that stands unless they show a loss."""
    sample, options, families = proposer.sample, proposer.options, proposer.smooth_families
    is_open = options.alpha == options.n_centers == "auto" and options.coarse == "kernel"
    is_open = is_open and options.likelihood.is_gaussian and options.budget.is_thorough
    if not (is_open and families) or comparison.has_groups:
        return None
    if len(fine.scaling.shift) >= WIDE or len(sample) <= EXACT_ROWS:
        return None
    has_clusters = comparison.trials.n_centers > 0
    if comparison.leverage(fine) > MOSTLY_NOISE[has_clusters]:
        return None
    plain, rng = straightened(fine, sample.rows), np.random.default_rng([options.seed, 10])
    most_centers = has_clusters * options.budget.pooled_centers
    pooled = pooled_candidate(
        plain, sample, families, n_rows, most_centers, proposer.may_learn, proposer.pool, rng
    )
    if options.one_hot:  # a class's scores get their scale from the softmax
        pooled = replace(pooled, optimism=0.0)
    return pooled if comparison.best([pooled, fine], risks=[0, POOLING_GAIN]) is pooled else None
