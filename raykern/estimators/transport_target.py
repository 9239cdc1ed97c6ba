"""`TransportTarget`: one reference cloud, and many batches that are moved onto it."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns.checks import as_rows, require_option, require_same_columns, warn_of_order
from raykern.columns.weights import cloud_weights
from raykern.estimators.matching import require_enough_partners
from raykern.estimators.plans import both_weights
from raykern.parallel.backend import Backend
from raykern.transport.instance import DISTANCES, Instance, kernel_of, points_for
from raykern.transport.matcher import Matching, proven_matching
from raykern.transport.planner import TransportPlan, proven_plan
from raykern.transport.resident import HostedReference, Resident


class TransportTarget:
    """A cloud Y (m, d) with weights b, which is prepared once and then stays on the workers.

    Its results are those of `transport_plan` and `match` with method="exact".

    Parameters
    ----------
    cost : "sqeuclidean", "euclidean" or "cosine".
    backend, n_workers : as for `MultiscaleRegressor`.
    """

    def __init__(
        self,
        Y: ArrayLike,
        b: ArrayLike | None = None,
        *,
        cost: str = "sqeuclidean",
        backend: str = "auto",
        n_workers: int | None = None,
    ):
        require_option("cost", cost, DISTANCES)
        points, where = points_for(cost, as_rows(Y, "Y"), "Y"), Backend(backend, n_workers)
        weights = np.array(cloud_weights(b, "b", points, "Y"))
        self._cost, self._has_weights = cost, b is not None
        self._names = list(getattr(Y, "columns", ()))
        self._hosted = HostedReference(Resident.of(kernel_of(cost), points, weights), where)

    def __getstate__(self) -> dict[str, Any]:
        """The arguments, from which any release can prepare it again."""
        resident, where = self._hosted.resident, self._hosted.backend
        state: dict[str, Any] = {"Y": resident.Y, "b": resident.b if self._has_weights else None}
        state |= {"cost": self._cost, "backend": where.backend, "n_workers": where.n_workers}
        return {"arguments": state, "names": self._names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TransportTarget.__init__(self, **state["arguments"])
        self._names = state["names"]

    def __repr__(self) -> str:
        m, d = self._hosted.resident.Y.shape
        return f"<TransportTarget of {m:,} points in {d} dimensions, cost={self._cost!r}>"

    def plan(self, X: ArrayLike, a: ArrayLike | None = None) -> TransportPlan:
        """The optimal plan from the rows of X, with weights a, onto the reference."""
        return self._plans([self._batch(X, a, "X")])[0]

    def plans(
        self, batches: Iterable[ArrayLike | tuple[ArrayLike, ArrayLike]]
    ) -> list[TransportPlan]:
        """A plan for each X, or each tuple (X, a), in their order. The workers share them out."""
        each = [batch if isinstance(batch, tuple) else (batch, None) for batch in batches]
        if any(len(batch) != 2 or np.ndim(batch[0]) < 2 for batch in each):
            raise ValueError("plans takes a list of batches, each a table X or a tuple (X, a).")
        return self._plans([self._batch(X, a, f"batch {i}") for i, (X, a) in enumerate(each)])

    def match(self, X: ArrayLike) -> Matching:
        """For each row of X, a row of the reference of its own."""
        points, resident = self._points(X, "X"), self._hosted.resident
        if np.ptp(resident.b):
            raise ValueError("A matching moves whole rows, but b is uneven. Use plan instead.")
        require_enough_partners(len(points), len(resident.Y))
        (exact,) = self._hosted.map(Resident.match, [(points,)])
        instance = Instance.of_matching(resident.kernel, points, resident.Y)
        return proven_matching(instance, exact, self._hosted.backend)

    def close(self) -> None:
        """Release the workers. The target goes on working, in this process."""
        self._hosted.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _points(self, X: ArrayLike, name: str) -> np.ndarray:
        require_same_columns(rows := as_rows(X, name), self._hosted.resident.Y)
        warn_of_order(getattr(X, "columns", ()), self._names)
        return points_for(self._cost, rows, name)

    def _batch(self, X: ArrayLike, a: ArrayLike | None, name: str) -> tuple[np.ndarray, np.ndarray]:
        points, resident = self._points(X, name), self._hosted.resident
        b = resident.b if self._has_weights else None
        return points, both_weights(points, resident.Y, a, b, False)[0]

    def _plans(self, batches: list[tuple[np.ndarray, np.ndarray]]) -> list[TransportPlan]:
        hosted = self._hosted
        return [
            proven_plan(hosted.resident.instance(*batch), exact, moved, hosted.backend)
            for batch, (exact, moved) in zip(batches, hosted.map(Resident.plan, batches))
        ]
