"""What each `effort` spends on tuning and on the clusters."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    """Sizes of clusters are without their halos."""

    one_cluster_rows: int = 3000  # up to which the exact solve takes under a second
    cluster_rows: int = 1000
    wide_cluster_rows: int = 2000
    # Of k-means on wide rows. Nearly all of those lie near a border, so compact cells gain most.
    wide_starts: int = 4
    most_centers: int = 256  # of the coarse level
    pooled_centers: int = 512  # of a pooled fit; they cost what its smaller clusters save
    validation_rows: int = 16_384  # where a few errors are most of the RMSE, fewer may miss them
    tuning_rows: int = 1 << 18  # the patches hold far fewer, so more would only slow their search
    patches: int = 10  # that propose a length scale and a ridge; large data has up to twice as many
    rounds: int = 4  # of a descent; each draws new patches, under the metric so far
    further_rounds: int = 0  # of each learnt metric, which give further finalists
    is_thorough: bool = True  # whether a metric may mix or drop columns, and kernels compete in it
    trial_rows: int = 1000  # of the clusters on which finalists compete
    metric_regions: int = 3  # where metrics meet: each can part a region in its own way
    # Metrics rank alike on clusters of half the size, whose factors together cost a quarter.
    metric_parts: int = 2
    likelihood_rows: int = 400  # on which a search takes under a second
    n_filters: int = 32  # of the convolution of images, in multiples of 32
    tree_rate: float | None = 0.12  # of boosting; with None, the pilot's trees are the only ones
    tree_rows: int = 100_000  # at most
    tree_cells: int = 1 << 22  # rows × coordinates × outputs, which take a few seconds
    member_rows: int = 10_000  # up to which further kernels are tried; beyond, they gain little
    tunes_again: bool = False  # with another seed, for one more of those


EFFORTS = {
    "fast": Effort(
        one_cluster_rows=1500,
        cluster_rows=500,
        wide_cluster_rows=700,
        wide_starts=1,
        most_centers=64,
        validation_rows=4096,
        tuning_rows=1 << 16,
        patches=3,
        rounds=2,
        is_thorough=False,
        trial_rows=500,
        metric_regions=2,
        tree_rate=None,
        tree_rows=30_000,
        tree_cells=1 << 21,
    ),
    "default": Effort(),
    # It learns all that the default does, in the same way, and the further metrics must beat those.
    "best": Effort(
        one_cluster_rows=6000,
        cluster_rows=4000,
        wide_cluster_rows=4500,
        pooled_centers=1024,
        further_rounds=8,
        metric_regions=8,
        metric_parts=1,
        likelihood_rows=1000,
        n_filters=96,
        tree_rate=0.04,
        member_rows=1 << 18,
        tunes_again=True,
        tree_rows=1 << 18,
        tree_cells=1 << 24,
    ),
}
# A further member's kernel is tuned quickly, and holds out as many rows as the first.
MEMBER_EFFORT = replace(EFFORTS["fast"], validation_rows=Effort.validation_rows)
