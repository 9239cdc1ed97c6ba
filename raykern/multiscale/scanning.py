"""The first pass over Parquet rows, which yields the sample that a fit is planned on."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from raykern.columns.cells import decoded
from raykern.columns.encoder import distinct_labels, has_target
from raykern.files.parquet_pieces import Piece


@dataclass(frozen=True)
class Scan:
    """A worker's first look at a piece. All but the digest are of the rows that have a target."""

    n_rows: int
    sample: pa.Table
    ids: np.ndarray  # of the sample, among those rows
    places: np.ndarray  # of the sample, in the whole of the data
    labels: np.ndarray | None
    digest: bytes


def scan_piece(
    piece: Piece, features: list[str], targets: list[str], labels: bool, sampled: np.ndarray
) -> Scan:
    table, digest = piece.read().select(features + targets), hashlib.sha256()
    for column in table.data.columns:
        values = decoded(column).to_numpy()
        digest.update(
            repr(values.tolist()).encode() if values.dtype == object else values.tobytes()
        )
    kept = has_target(table, targets, labels)
    rows = sampled[kept[sampled]]
    return Scan(
        int(kept.sum()),
        table.data.take(rows),
        np.cumsum(kept)[rows] - 1,
        rows + piece.start,
        distinct_labels(table.filter(kept), targets[0]) if labels and kept.any() else None,
        digest.digest(),
    )
