"""A transport problem as it was given: the clouds, their weights, the cost, and what must move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raykern.columns.checks import require_option
from raykern.kernels.base import Kernel
from raykern.kernels.compiled import squared_norms
from raykern.kernels.defaults import in_kernel_units, untuned_kernel
from raykern.search.costs import Distance

DISTANCES = ("sqeuclidean", "euclidean", "cosine")
LEAST_SLACK = 1e-12  # of a cloud's total; less is the rounding of equal totals
LEAST_MASS = 1e-9  # a smaller share would be lost in that rounding


def cost_space(
    cost: str, kernel: object, X: np.ndarray, Y: np.ndarray
) -> tuple[Kernel | None, np.ndarray, np.ndarray]:
    """The cost's kernel, if it has one, and copies of the clouds in its units."""
    require_option("cost", cost, [*DISTANCES, "kernel"])
    if cost == "kernel":
        unit_kernel, (X, Y) = in_kernel_units(untuned_kernel(kernel, X, Y), X, Y)
        return unit_kernel, X, Y
    if kernel != "auto":
        raise ValueError("A kernel is used only with cost='kernel'.")
    return kernel_of(cost), points_for(cost, X, "X"), points_for(cost, Y, "Y")


def kernel_of(distance: str) -> Kernel | None:
    return Distance() if distance == "euclidean" else None


def points_for(distance: str, rows: np.ndarray, name: str) -> np.ndarray:
    """A copy. One less the cosine is the squared distance on a sphere of radius √½."""
    if distance != "cosine":
        return rows.copy()
    if not (sizes := np.abs(rows).max(axis=1, keepdims=True)).all():
        raise ValueError(
            f"Row {sizes.argmin()} of {name} is all zeros, so it has no direction for "
            "cost='cosine'. Leave it out."
        )
    return (rows := rows / sizes) / np.sqrt(2 * squared_norms(rows))[:, None]


def as_shares(weights: np.ndarray) -> np.ndarray:
    scaled = weights / weights.max()
    return scaled / scaled.sum()


def require_mass(mass: object) -> None:
    if mass is not None:
        require_option("mass", mass, [None], number_from=0)
        if not LEAST_MASS <= mass <= 1:  # type: ignore[operator]
            raise ValueError(
                f"mass is the share that moves, from {LEAST_MASS:g} to 1; got {mass!r}. "
                "Divide an amount by the smaller cloud's total weight."
            )


@dataclass(frozen=True)
class Instance:
    """Without a `mass`, b is scaled to the total of a. With one, that share of the smaller total
    moves."""

    kernel: Kernel | None
    X: np.ndarray
    Y: np.ndarray
    a: np.ndarray
    b: np.ndarray
    mass: float | None = None

    @staticmethod
    def of_matching(kernel: Kernel | None, X: np.ndarray, Y: np.ndarray) -> "Instance":
        """Its total cost is the mean over the rows of X."""
        return Instance(kernel, X, Y, np.full(len(X), 1 / len(X)), np.full(len(Y), 1 / len(X)), 1.0)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.X), len(self.Y)

    @cached_property
    def scale(self) -> float:
        """The larger total, which is the solvers' unit of mass."""
        return float(self.a.sum() if self.mass is None else max(self.a.sum(), self.b.sum()))

    @cached_property
    def totals(self) -> np.ndarray:
        if self.mass is None:
            return np.ones(2)
        return np.array([self.a.sum(), self.b.sum()]) / self.scale

    @cached_property
    def slacks(self) -> np.ndarray:
        """Of each cloud, which is what the other one keeps."""
        kept = self.totals - (self.mass or 1) * self.totals.min()
        return (kept * (kept > LEAST_SLACK * self.totals))[::-1]

    @property
    def is_partial(self) -> bool:
        return bool(self.slacks.any())

    @property
    def is_assignment(self) -> bool:
        """Whether some optimum is a permutation."""
        is_even = not (np.ptp(self.a) or np.ptp(self.b))
        return len(self.X) == len(self.Y) and is_even and not self.is_partial
