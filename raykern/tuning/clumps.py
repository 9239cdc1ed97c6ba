"""Near-duplicates, such as a subject's repeated measurements, as two terms of a kernel."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.data.repeats import mean_by_slot
from raykern.kernels.families import named_kernel
from raykern.kernels.scaling import Scaling
from raykern.tuning.candidates import MIDDLE, RIDGES, Candidate
from raykern.tuning.sample import Sample

REACH = 8  # the fine term's length, in a clump's radii: its rows then correlate above 0.95
LEAST_GAIN = 1e-4  # of the largest; a column that the means do not need still tells clumps apart


@dataclass(frozen=True)
class Clumps:
    sample: Sample
    labels: np.ndarray

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """One row and one target for each clump."""
        rows = mean_by_slot(self.sample.rows, self.labels)[0]
        return rows, mean_by_slot(self.sample.targets, self.labels)[0]

    def with_fine_term(self, broad: Candidate, amplitude: float, standard: Scaling) -> Candidate:
        """From a candidate for the means. Its ridge was what a clump's rows share, plus their own
        noise over their count. The first becomes a term that reaches across one clump alone."""
        sample, labels, (rows, targets) = self.sample, self.labels, self.means()
        spare = len(sample) - len(rows)
        noise = ((sample.targets - targets[labels]) ** 2).mean(axis=1).sum() / spare / amplitude**2
        alpha = max(float(noise), RIDGES[0])
        shared = broad.alpha - alpha * len(rows) / len(sample)
        if shared <= 0:
            return replace(broad, alpha=alpha)
        radius = np.sqrt((((sample.rows - rows[labels]) / standard.spread) ** 2).sum() / spare)
        scaling, units = broad.scaling, standard.spread / broad.scaling.spread
        if scaling.gain is not None and scaling.bend is not None:
            slopes = scaling.bend_slopes(rows).mean(axis=0)
            gains = np.maximum(scaling.gain * slopes, LEAST_GAIN * (scaling.gain * slopes).max())
            scaling, units = replace(scaling, gain=gains / slopes), units * gains
        fine = shared * named_kernel(MIDDLE, REACH * radius * units)
        return replace(
            broad, scaling=scaling, kernel=broad.kernel + fine, alpha=alpha, lead=broad.kernel
        )
