"""What a fit reports of its own held-out rows."""

from dataclasses import dataclass, field, fields

import numpy as np

from raykern.columns.moments import column_sizes
from raykern.gp.likelihoods import Likelihood
from raykern.tuning.choosing import TuningResult


@dataclass(frozen=True)
class FitReport:
    """What a cluster's fit found. The probes are a few rows, each predicted without itself."""

    jitters: np.ndarray  # of the clusters that needed one
    ids: np.ndarray  # the probes' numbers among the rows
    points: np.ndarray
    targets: np.ndarray
    errors: np.ndarray
    stds: np.ndarray  # what the model expects those errors to be, at a weight of one
    weights: np.ndarray
    # Under a robust likelihood, whether each row that was drawn is wild, and so no probe.
    wild: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    # In a pooled fit, what decides each cluster's share, end to end.
    tallies: np.ndarray = field(default_factory=lambda: np.empty(0))

    @staticmethod
    def of(
        ids: np.ndarray,
        points: np.ndarray,
        targets: np.ndarray,
        latent: np.ndarray,
        stds: np.ndarray,
        weights: np.ndarray,
        likelihood: Likelihood,
    ) -> "FitReport":
        """From the function's held-out values (q, t) and their deviations, before the link."""
        errors, stds = targets - likelihood.mean(latent), stds * likelihood.slope(latent)
        return FitReport(np.empty(0), ids, points, targets, errors, stds, weights)

    @property
    def unexplained(self) -> float:
        """The share of the targets' variance that is left in the errors."""
        centred = self.targets - np.average(self.targets, 0, self.weights)
        size = column_sizes(centred)
        left, whole = (self.weights @ (v / size) ** 2 for v in (self.errors, centred))
        return float(left.sum() / (whole.sum() or 1))

    def at(self, probes: np.ndarray) -> "FitReport":
        """Some of them."""
        columns = self.ids, self.points, self.targets, self.errors, self.stds, self.weights
        return FitReport(self.jitters, *(column[probes] for column in columns))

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
    in_sample: bool = False  # whether tuning held them out, so that the ids count its sample's rows
    companion: TuningResult | None = None  # of the kernel, as tuning found it
    runs: FitReport | None = None  # the kernel's, where consecutive rows were held out together
