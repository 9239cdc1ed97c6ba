"""The rows that tuning works on: sound, distinct, and with targets of one scale."""

from dataclasses import dataclass

import numpy as np

from raykern.columns.moments import column_sizes
from raykern.columns.weights import capped_weights
from raykern.data.repeats import distinct_rows, mean_by_slot
from raykern.data.rows import Rows
from raykern.kernels.scaling import Scaling
from raykern.tuning.options import Options
from raykern.tuning.signal import anchor_density

RESERVED = 0.25  # of the rows, which no metric is learnt on, so that they can judge it
SAME_PRIORITIES = 1000  # seeds that are so far apart hold out the same rows


def held_out_priorities(ids: np.ndarray, seed: int) -> np.ndarray:
    """In [0, 1), the least first. Multiples of √2 keep step with no period in the rows."""
    return (ids + seed % SAME_PRIORITIES) * 2**0.5 % 1


@dataclass(frozen=True)
class Sample:
    """Row ids[i] of the data is rows[slots[i]]. Its target is shift + size × that of the sample."""

    rows: np.ndarray  # (n, d)
    targets: np.ndarray  # (n, t), the mean over each row's repeats
    counts: np.ndarray  # of each row's repeats, or their total weight
    reserved: np.ndarray
    density: np.ndarray | None  # see `anchor_density`
    groups: np.ndarray | None  # numbered from zero
    ids: np.ndarray
    slots: np.ndarray
    shift: np.ndarray  # (t,)
    size: np.ndarray  # (t,)
    scatter: np.ndarray  # (t,), the sum of the squares about the rows' mean targets
    replicates: int  # its degrees of freedom. Repeats that all agree may be copies, and have none

    def __len__(self) -> int:
        return len(self.rows)

    @staticmethod
    def of(rows: Rows, scaling: Scaling, options: Options, rng: np.random.Generator) -> "Sample":
        """A row of no weight is left out."""
        if len(ids := _sound_rows(rows, scaling, options, rng)) < len(rows):
            rows = rows[ids]
        X, targets, groups, weights = rows.X, rows.targets, rows.groups, rows.weights
        weights = None if weights is None else capped_weights(weights)
        shift, size = np.average(targets, 0, weights), np.ones(targets.shape[1])
        targets = targets - shift
        if not options.one_hot:  # every target counts alike, whatever its units
            size = column_sizes(targets)
            size *= column_sizes(_deviations(targets / size, weights)[None])
            targets /= size
        raw = targets + shift * options.one_hot
        density = anchor_density(X, raw, scaling, options.one_hot, rng)
        first, slots = distinct_rows(np.ascontiguousarray(X))
        means, counts = mean_by_slot(targets, slots, weights)
        squares = (targets - means[slots]) ** 2
        varies = np.bincount(slots, np.any(targets != targets[first[slots]], axis=1)) > 0
        return Sample(
            X if len(first) == len(X) else X[first],
            means,
            counts,
            held_out_priorities(ids[first], options.seed) < RESERVED,
            None if density is None else density[first],
            None if groups is None else np.unique(groups[first], return_inverse=True)[1],
            ids,
            slots,
            shift,
            size,
            squares.sum(axis=0) if weights is None else weights @ squares,
            int(varies[slots].sum() - varies.sum()),
        )

    @property
    def repeats(self) -> float:
        """Of a row, on average. They take no room in a cluster, which then spans more."""
        return len(self.slots) / len(self)

    @property
    def chances(self) -> np.ndarray:
        """Of each row, to anchor a patch."""
        return self.counts * (1.0 if self.density is None else self.density)


def _deviations(centred: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return centred.std(axis=0) if weights is None else np.sqrt(np.average(centred**2, 0, weights))


def _sound_rows(
    rows: Rows, scaling: Scaling, options: Options, rng: np.random.Generator
) -> np.ndarray:
    """The router needs a larger sample than tuning does. A row with a fill value would mislead."""
    sound, ranges = rows.every_weight > 0, scaling.ranges
    if ranges is not None and (near := ~ranges.far_rows(rows.X)).mean() > 0.5:
        sound &= near
    ids, most = np.flatnonzero(sound), options.budget.tuning_rows
    return ids if len(ids) <= most else np.sort(rng.choice(ids, most, replace=False))
