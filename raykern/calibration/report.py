"""What a fit reports of its own held-out rows."""

from dataclasses import dataclass, field, fields

import numpy as np

from raykern.columns.moments import column_sizes
from raykern.gp.likelihoods import Likelihood


@dataclass(frozen=True)
class FitReport:
    """What a cluster's fit found. The probes are a few rows, each predicted without itself."""

    jitters: np.ndarray  # of the clusters that needed one
    probe_points: np.ndarray
    probe_targets: np.ndarray
    probe_errors: np.ndarray
    probe_stds: np.ndarray  # what the model expects those errors to be, at a weight of one
    probe_weights: np.ndarray
    # Under a robust likelihood, whether each row that was drawn is wild, and so no probe.
    wild: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

    @staticmethod
    def of(
        points: np.ndarray,
        targets: np.ndarray,
        latent: np.ndarray,
        stds: np.ndarray,
        weights: np.ndarray,
        likelihood: Likelihood,
    ) -> "FitReport":
        """From the function's held-out values (q, t) and their deviations, before the link."""
        errors, stds = targets - likelihood.mean(latent), stds * likelihood.slope(latent)
        return FitReport(np.empty(0), points, targets, errors, stds, weights)

    @property
    def unexplained(self) -> float:
        """The share of the targets' variance that is left in the errors."""
        centred = self.probe_targets - np.average(self.probe_targets, 0, self.probe_weights)
        size = column_sizes(centred)
        left, whole = (self.probe_weights @ (v / size) ** 2 for v in (self.probe_errors, centred))
        return float(left.sum() / (whole.sum() or 1))

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "FitReport":
        return FitReport(*(arrays[each.name] for each in fields(FitReport)))

    @staticmethod
    def joined(reports: "list[FitReport]") -> "FitReport":
        return FitReport(*map(np.concatenate, zip(*(vars(report).values() for report in reports))))


@dataclass(frozen=True)
class Validation:
    """The errors by which a model is scored and calibrated."""

    held_out: str  # "rows" or "groups"
    probes: FitReport
    unexplained: float  # at single rows
