"""All the rows of a fit, as a list of pieces. An array is one piece."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Protocol, TypeVar

import numpy as np

from raykern.data.missing_checksums import missing_checksums
from raykern.data.rows import Rows
from raykern.parallel.pool import Pool
from raykern.parallel.schedule import map_in_order
from raykern.store.checkpoint import Checkpoint

Result = TypeVar("Result")


class Piece(Protocol):
    """Some rows, or the way to read them. The other methods are those of `Rows`."""

    def __len__(self) -> int: ...

    def read(self) -> Rows: ...

    def of_targets(self, columns: list[int]) -> "Piece": ...

    def residuals(self, fitted: np.ndarray, coordinates: np.ndarray) -> "Piece": ...


@dataclass(frozen=True)
class Spill:
    """Of rows that stay in files: where a fit may sort them, and what their scan learnt."""

    checkpoint: Checkpoint
    digests: dict[str, str]  # of everything that decides the coordinates and targets
    missing_checksums: list[int]
    is_weighted: bool


@dataclass(frozen=True)
class Dataset:
    pieces: tuple[Piece, ...]
    resident: Rows  # those that this process holds: all of an array's, and a sample of files'
    spill: Spill | None = None

    @staticmethod
    def of(rows: Rows) -> "Dataset":
        return Dataset((rows,), rows)

    @property
    def shape(self) -> tuple[int, int]:
        return sum(map(len, self.pieces)), self.resident.X.shape[1]

    @property
    def is_resident(self) -> bool:
        return len(self.resident) == self.shape[0]

    def fingerprint(self) -> dict[str, str]:
        """Digests, by the name of what they cover."""
        return self.resident.fingerprint() | (self.spill.digests if self.spill else {})

    def missing_checksums(self) -> list[int]:
        """For each target, of which rows lack it. Only targets that agree can share a model."""
        if self.spill is None:
            return missing_checksums(np.isnan(self.resident.targets))
        return self.spill.missing_checksums

    def of_targets(self, columns: list[int]) -> "Dataset":
        resident = self.resident.of_targets(columns)
        pieces = (piece.of_targets(columns) for piece in self.pieces)
        return self._with(resident, filter(len, pieces))

    def residuals(
        self, fitted: Sequence[np.ndarray], at_resident: np.ndarray, coordinates: np.ndarray
    ) -> "Dataset":
        """Given the fitted values of each piece, and those of the resident rows."""
        pairs = zip(self.pieces, fitted, strict=True)
        pieces = (piece.residuals(values, coordinates) for piece, values in pairs)
        return self._with(self.resident.residuals(at_resident, coordinates), pieces)

    def _with(self, resident: Rows, pieces: Iterable[Piece]) -> "Dataset":
        return Dataset((resident,) if self.spill is None else tuple(pieces), resident, self.spill)

    def take(self, ids: np.ndarray, pool: Pool) -> Rows:
        """The rows of these increasing numbers."""
        if self.is_resident:
            return self.resident[ids]
        return Rows.joined(list(self.map(partial(_among, ids), pool, "Reading")))

    def map(
        self, function: Callable[[Rows, int], Result], pool: Pool, stage: str
    ) -> Iterator[Result]:
        """function(a piece's rows, how many come before them), on the workers and in order."""
        starts = [0, *accumulate(map(len, self.pieces))]
        with pool.broadcast((function, self.pieces)) as shared:
            yield from map_in_order(
                pool, _on_piece, len(self.pieces), lambda i: (shared, i, starts[i]), stage
            )


def _among(ids: np.ndarray, rows: Rows, start: int) -> Rows:
    return rows[ids[(ids >= start) & (ids < start + len(rows))] - start]


def _on_piece(
    shared: tuple[Callable[[Rows, int], Result], tuple[Piece, ...]], i: int, start: int
) -> Result:
    function, pieces = shared
    return function(pieces[i].read(), start)
