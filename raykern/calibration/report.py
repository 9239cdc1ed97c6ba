"""What a fit reports of its own held-out rows."""

from dataclasses import dataclass, field, fields

import numpy as np

from raykern.columns.moments import column_sizes


@dataclass(frozen=True)
class FitReport:
    """What a cluster's fit found. The probes are a few rows, each predicted without itself."""

    jitters: np.ndarray  # of the clusters that needed one
    probe_points: np.ndarray
    probe_targets: np.ndarray
    probe_errors: np.ndarray
    probe_stds: np.ndarray  # what the model expects those errors to be, at a weight of one
    probe_weights: np.ndarray
    # Under Huber's loss, whether each row that was drawn is wild, and so no probe.
    wild: np.ndarray = field(default_factory=lambda: np.empty(0, bool))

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
