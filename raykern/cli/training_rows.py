"""Whether a model is being scored on the rows that it was fitted on."""

import numpy as np

from raykern.columns.categories import Category
from raykern.data.repeats import distinct_rows
from raykern.models.fitted import hosted_fits
from raykern.models.predictor import Predictor

MOST_LOOKED_UP = 200
ADVICE = "Scores on such rows are too good. `raykern inspect` has those of held-out rows."


def remark_on_training_rows(fitted: Predictor, rows: np.ndarray) -> str | None:
    """`rows` are coordinates. A model on centres, sparse rows or images cannot tell."""
    if len(hosted := hosted_fits(fitted)) < len(fitted.fits) or fitted.inputs.embedding:
        return None
    some = rows[np.random.default_rng(0).permutation(len(rows))[:MOST_LOOKED_UP]]
    loose = _out_of_fold(fitted)
    is_held = [
        fit.ensemble.holds(leaf.of(some), leaf.of(loose))
        for leaf, fit in zip(fitted.model.leaves(), hosted)
        if not leaf.takes_scores
    ]
    share = np.all(is_held, axis=0).mean()
    if share > 0.8 and any(fit.model.n_rows == len(rows) for fit in hosted):
        return f"These are the training rows. {ADVICE}"
    # Where rows repeat each other, new ones repeat the training rows too.
    repeats = 1 - len(distinct_rows(rows)[0]) / len(rows)
    if share >= 0.1 + 5 * repeats:
        return f"About {share:.0%} of these rows have the features of training rows. {ADVICE}"
    return None


def _out_of_fold(fitted: Predictor) -> np.ndarray:
    """A large category's mean targets, which were not in training what they are in a query."""
    owners, schema = fitted.inputs.owners, fitted.inputs.schema
    columns = schema.columns if schema else ()
    large = [j for j, c in enumerate(columns) if isinstance(c, Category) and c.unseen is None]
    return np.isin(owners, large) & (np.diff(owners, prepend=-1) == 0)
