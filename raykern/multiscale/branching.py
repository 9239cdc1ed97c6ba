"""Where only a sample grew the router's trunk, workers grow its branches from all the rows."""

from dataclasses import dataclass

import numpy as np

from raykern.clustering.branches import Branch, branches_of, graft, grow_branch
from raykern.clustering.router import Node, Router
from raykern.data.repeats import distinct_rows
from raykern.multiscale.local import Members
from raykern.multiscale.plan import Draft, Plan, sized, splitting
from raykern.multiscale.routing import Batch, CellRows, Routing, by_cluster
from raykern.parallel.chunks import rows_at
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.tuning.options import Options


def whole_plan(
    draft: Draft, routing: Routing, shape: tuple[int, int], options: Options, pool: Pool
) -> Plan:
    """The plan once each cell of the trunk has been cut into its clusters."""
    if draft.counts.max() == 1:
        return draft.plan
    trunk, n_rows = draft.plan.router, shape[0]
    size = n_rows / options.cluster_count(*shape) if options.n_clusters == "auto" else None
    cells = branches_of(trunk, trunk)
    with pool.broadcast(_Cutter(options, shape[1], draft.plan.overlap, size)) as cutter:

        def arguments(i: int) -> tuple:
            wanted = {j: (int(draft.counts[j]), cells[j].width) for j in routing.batches[i]}
            return cutter, routing.batch(i), wanted

        grown = map_in_order(pool, _Cutter.cut, len(routing.batches), arguments, "Growing branches")
        branches, n_distinct = zip(*(branch for batch in grown for branch in batch))
    return sized(draft.plan, graft(trunk, branches), n_rows, min(sum(n_distinct), n_rows), options)


@dataclass(frozen=True)
class _Cutter:
    options: Options
    n_columns: int
    overlap: float
    size: float | None  # of a cluster, in distinct rows, unless the user gave their number

    def cut(self, batch: Batch, wanted: dict[int, tuple[int, float]]) -> list[tuple[Router, int]]:
        """For each cell, given its count and width: its branch, and how many distinct rows."""
        return [self._cut(cell, rows, *wanted[cell]) for cell, rows in batch.open().items()]

    def _cut(self, cell: int, rows: CellRows, count: int, width: float) -> tuple[Router, int]:
        first = distinct_rows(rows.points)[0]
        distances = _distances_to_cell(rows.depths[first], width)
        n_distinct = int((distances == 0).sum())
        count = count if self.size is None else round(n_distinct / self.size)
        how = splitting(rows.targets[first], self.n_columns, self.options)
        rng = np.random.default_rng([self.options.seed, 3, cell])
        branch = grow_branch(
            rows_at(rows.points, first), distances, width, count, self.overlap, how, rng
        )
        return branch, n_distinct


@dataclass(frozen=True)
class ClusterBatch:
    """The members of the clusters in some cells of the trunk."""

    cells: list[Batch]
    branches: dict[int, Branch]

    @property
    def is_in_memory(self) -> bool:
        return self.cells[0].is_in_memory

    def open(self) -> dict[int, Members]:
        members: dict[int, Members] = {}
        for cell, rows in (item for batch in self.cells for item in batch.open().items()):
            members |= _members(rows, self.branches[cell])
        return members


def _distances_to_cell(depths: np.ndarray, width: float) -> np.ndarray:
    """A trunk's only cell has an endless halo, and no row in it."""
    return np.multiply(1 - depths, width, out=np.zeros_like(depths), where=depths < 1)


def _members(rows: CellRows, branch: Branch) -> dict[int, Members]:
    if not isinstance(branch.root, Node):
        return {branch.root: rows}
    clusters = branch.clusters
    cover = Router(branch.root, len(clusters)).cover(
        rows.points, _distances_to_cell(rows.depths, branch.width)
    )
    at = cover.rows
    own = rows.own[at] & cover.own()
    members = Members(
        rows.ids[at], own, rows_at(rows.points, at), rows.targets[at], rows.weights[at]
    )
    return by_cluster(members, cover.clusters, clusters)
