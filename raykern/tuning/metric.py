"""The metric that is learnt, on standardised rows: z = (bent(x − centre) × scale) @ mixing."""

from dataclasses import dataclass, replace

import numpy as np

from raykern.columns.moments import principal_axes
from raykern.kernels.scaling import Scaling, bent, bent_derivative

LEAST_VALUES_TO_BEND = 9  # a column with fewer is a grade or a flag, and has no tail
FAINT_GAP, FAINTEST = 0.4, 5.0  # in logarithms of a scale: two thirds, and under a hundredth
Parameters = dict[str, np.ndarray]


@dataclass(frozen=True)
class Metric:
    centre: np.ndarray  # (d,)
    log_bend: np.ndarray  # (d,); −∞ for a column that stays straight
    log_scale: np.ndarray  # (d,)
    log_ridge: np.ndarray  # ()
    mixing: np.ndarray | None = None  # (d, d)

    @staticmethod
    def initial(rows: np.ndarray) -> "Metric":
        """Every column alike, and bent the more, the more of its spread is in its tails."""
        low, centre, high = np.quantile(rows, [0.25, 0.5, 0.75], axis=0)
        n_values = 1 + (np.diff(np.sort(rows, axis=0), axis=0) > 0).sum(axis=0)
        varied = n_values >= LEAST_VALUES_TO_BEND
        bulk = np.maximum((high - low) / 1.35, np.abs(rows - centre).mean(axis=0) ** 2 / 2)
        log_bend = np.where(varied, np.log(0.5 / np.maximum(bulk, 1e-3)), -np.inf)
        log_scale = np.where(varied, -0.5, -1.0) - np.log(rows.shape[1]) / 2
        return Metric(centre, log_bend, log_scale, np.log(np.array(0.1)))

    @staticmethod
    def mean(metrics: "list[Metric]") -> "Metric":
        names = [name for name, value in vars(metrics[0]).items() if value is not None]
        return Metric(**{name: np.mean([vars(m)[name] for m in metrics], 0) for name in names})

    @property
    def ridge(self) -> float:
        return float(np.exp(self.log_ridge))

    @property
    def _gain(self) -> np.ndarray:
        """The root keeps a column's spread near one, however it is bent."""
        return np.exp(self.log_scale) * np.sqrt(1 + np.exp(2 * self.log_bend))

    def unmixed(self, rows: np.ndarray) -> np.ndarray:
        return bent(rows - self.centre, np.exp(self.log_bend)) * self._gain

    def mixed(self, unmixed: np.ndarray) -> np.ndarray:
        return unmixed if self.mixing is None else unmixed @ self.mixing

    def faint_columns(self) -> list[np.ndarray]:
        """Masks of those below each of the widest gaps in the scales. A descent cannot silence a
        useless column, since the kernel must undo the slope that the trend gives it by chance."""
        scales = np.sort(self.log_scale)
        gaps = np.diff(np.maximum(scales, scales[-1] - FAINTEST))
        return [self.log_scale <= scales[i] for i in np.argsort(-gaps)[:3] if gaps[i] >= FAINT_GAP]

    def on_principal_axes(self, rows: np.ndarray) -> "Metric":
        """The same distances, with uncorrelated coordinates, the widest first."""
        if self.mixing is None:
            return self
        points = self.mixed(self.unmixed(rows))
        return replace(self, mixing=self.mixing @ principal_axes(points - points.mean(axis=0))[1])

    def gradients(
        self, rows: np.ndarray, unmixed: np.ndarray, by_point: np.ndarray, by_trend: np.ndarray
    ) -> Parameters:
        """A loss's derivatives by each parameter, from those by the points, (m, d), and by the
        unmixed points through the trend, which follows any change of scale."""
        by_map = {}
        if self.mixing is not None:
            by_map["mixing"], by_point = unmixed.T @ by_point, by_point @ self.mixing.T
            by_map["stretch"] = (by_map["mixing"] * self.mixing).sum(axis=0)
        bend, offsets, both = np.exp(self.log_bend), rows - self.centre, by_point + by_trend
        steepness = bent_derivative(offsets, bend) * self._gain
        return by_map | {
            "log_scale": (by_point * unmixed).sum(axis=0),
            "centre": -(both * steepness).sum(axis=0) * (bend > 0),
            "log_bend": (both * (steepness * offsets - unmixed / (1 + bend**2))).sum(axis=0)
            * (bend > 0),
        }

    def scaling(self, standard: Scaling) -> Scaling:
        """The same map, from the rows as they were before `standard`."""
        return replace(
            standard,
            name="scales" if self.mixing is None else "linear",
            shift=standard.shift + standard.spread * self.centre,
            bend=np.exp(self.log_bend),
            gain=self._gain,
            projection=self.mixing,
        )
