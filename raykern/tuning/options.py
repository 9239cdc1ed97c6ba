"""What a fit was asked for, and what "auto" means for sizes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from raykern.clustering.selection import CENTER_METHODS
from raykern.columns.checks import require_option
from raykern.files.json_value import Json
from raykern.gp.exact import ROUGHEST
from raykern.gp.likelihoods import GAUSSIAN, Likelihood
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import checked_kernel
from raykern.kernels.families import describe_kernel
from raykern.tuning.effort import EFFORTS, MEMBER_EFFORT, Effort

# From this many columns a Gram matrix costs as much as its factor, and borders are near every row.
WIDE = 64
MOST_CLASS_MEANS = 2048  # a coarse level of more centres would cost more than the clusters


@dataclass(frozen=True)
class Options:
    kernel: Any = "auto"
    alpha: Any = "auto"
    scaling: str | None = "auto"
    n_clusters: Any = "auto"
    overlap: Any = "auto"
    coarse: str | None = "kernel"
    n_centers: Any = "auto"
    centers: str = "kmeans"
    seed: int = 0
    one_hot: bool = False  # the targets are class indicators, which share one scale
    degree: int = 2  # the highest of the coarse level's polynomials
    keep_factors: bool = True
    likelihood: Likelihood = GAUSSIAN
    effort: str = "default"
    trees: bool | str = False
    is_member: bool = False  # whether it is a further one, which has a small budget
    pools: bool = False  # whether it is large, and the coarse level does most of the work

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", checked_kernel(self.kernel))
        require_option("alpha", self.alpha, ["auto"], number_from=0)
        require_option("scaling", self.scaling, ["auto", "standard", "erfinv", None])
        require_option("n_clusters", self.n_clusters, ["auto"], count_from=1)
        require_option("overlap", self.overlap, ["auto"], number_from=0)
        require_option("coarse", self.coarse, ["kernel", "polynomial", None])
        require_option("n_centers", self.n_centers, ["auto"], count_from=1)
        require_option("centers", self.centers, CENTER_METHODS)
        require_option("effort", self.effort, list(EFFORTS))
        if isinstance(self.trees, bool | np.bool_):
            object.__setattr__(self, "trees", bool(self.trees))
        elif not (isinstance(self.trees, str) and self.trees == "auto"):
            raise ValueError(f"trees must be 'auto', True or False; got {self.trees!r}.")
        if self.alpha == 0 and not self.likelihood.is_gaussian:
            loss = self.likelihood.name
            raise ValueError(f"alpha=0 passes through every target, so it cannot take {loss=}.")

    def to_json(self) -> Json:
        kernel = self.kernel if isinstance(self.kernel, str) else describe_kernel(self.kernel)
        return vars(self) | {"kernel": kernel, "likelihood": self.likelihood.name}

    @property
    def budget(self) -> Effort:
        return MEMBER_EFFORT if self.is_member else EFFORTS[self.effort]

    @property
    def tree_obstacle(self) -> str | None:
        """The option, if any, that asks for what only a kernel gives."""
        if self.alpha == 0:
            return "alpha=0"
        if isinstance(self.kernel, Kernel):
            return "a kernel object"
        return None if self.likelihood.objective else f"loss={self.likelihood.name!r}"

    @property
    def has_trend(self) -> bool:
        """Whether the coarse level can take a linear trend off the clusters' hands."""
        return self.coarse is not None and self.degree > 0

    def may_roughen(self, kernel: Kernel, alpha: float) -> bool:
        """Whether a cluster that cannot interpolate with this kernel takes the roughest."""
        return self.kernel == "auto" and bool(alpha == 0) and kernel != ROUGHEST

    def cluster_count(self, n_rows: int, n_columns: int) -> int:
        """A large pooled fit pays for its further centres with clusters of half the size."""
        if self.n_clusters != "auto":
            require_enough_rows(n_rows, self.n_clusters)
            return int(self.n_clusters)
        budget = self.budget
        if n_rows <= budget.one_cluster_rows:
            return 1
        size = budget.wide_cluster_rows if n_columns >= WIDE else budget.cluster_rows
        return math.ceil(n_rows / size * (1 + self.pools))

    def trial_cluster_count(self, n_rows: int, n_columns: int) -> int:
        """Tuning's clusters have a largest size, so larger ones change nothing that is learnt."""
        size = self.budget.trial_rows
        usual = math.ceil(n_rows / size) if n_rows > size * (1 + self.halo_share(n_columns)) else 1
        return max(usual, self.cluster_count(n_rows, n_columns))

    def size_limit(self, n_rows: int, n_clusters: int, overlap: float) -> int:
        """Distinct rows, halo included, beyond which new rows split a cluster."""
        size = n_rows / n_clusters
        least = self.budget.cluster_rows if self.n_clusters == "auto" else 16
        return math.ceil(2 * max(size, least) * (1 + overlap))

    def halo_share(self, n_columns: int) -> float:
        if self.overlap != "auto":
            return float(self.overlap)
        return 1.0 if n_columns >= WIDE else 0.5

    def center_count(self, n_rows: int, n_clusters: int) -> int:
        """Few enough that the coarse level fits no noise. One cluster needs only the mean."""
        if self.n_centers != "auto":
            return min(int(self.n_centers), n_rows)
        return 0 if n_clusters == 1 else min(n_rows // 64, self.budget.most_centers)

    def adds_class_means(self, n_centers: int, n_targets: int) -> bool:
        """To the coarse level's centres, if those are too few to give each class one or two."""
        is_open = self.one_hot and self.coarse == "kernel" and self.n_centers == "auto"
        return is_open and 0 < n_centers < 2 * n_targets and n_targets <= MOST_CLASS_MEANS


def require_enough_rows(n_rows: int, n_clusters: int) -> None:
    if n_clusters > n_rows:
        raise ValueError(
            f"n_clusters={n_clusters} is more than the rows of X (n_samples={n_rows}). "
            "Ask for fewer clusters."
        )
