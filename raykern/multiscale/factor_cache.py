"""A worker's Cholesky factors, under a budget."""

from collections import OrderedDict
from itertools import count

from raykern.linalg.cholesky import Factor
from raykern.multiscale.cluster_cache import Name


class FactorCache:
    """The least recently used factor goes first, but not for one that has waited longer still.

    Plain LRU fails on a cyclic scan, as every large query is: each factor is evicted just before
    its turn. Comparing the waits between uses, as LIRS does, keeps all that there is room for.
    """

    def __init__(self, budget: int):
        self.budget, self.nbytes = budget, 0
        self._factors = OrderedDict[Name, Factor]()  # the least recently used first
        self._last_use: dict[Name, int] = {}  # of evicted factors too
        self._clock = count()

    def __len__(self) -> int:
        return len(self._factors)

    def get(self, key: Name) -> Factor | None:
        return self._factors.get(key)

    def put(self, key: Name, factor: Factor, is_fitted: bool = False) -> None:
        """Record a use, and keep the factor if it deserves the room.

        One that has just been fitted displaces none of its own model. They are worth the same, and
        this way its memory serves the next, where fresh pages may cost as much as a factor.
        """
        was_kept = self._evict(key)
        previous, self._last_use[key] = self._last_use.get(key), next(self._clock)
        self._factors[key] = factor
        self.nbytes += factor.triangle.nbytes
        while self.nbytes > self.budget:
            oldest = next(iter(self._factors))
            rarer = not was_kept and previous is not None and previous < self._last_use[oldest]
            yields = rarer or (is_fitted and oldest[0] == key[0])
            self._evict(key if yields or factor.triangle.nbytes > self.budget else oldest)

    def rename(self, old: Name, new: Name) -> None:
        """Pass a factor's room and history to its cluster's next version."""
        self.forget(new)
        if old in self._last_use:
            self._last_use[new] = self._last_use.pop(old)
        if old in self._factors:
            self._factors[new] = self._factors.pop(old)

    def forget(self, key: Name) -> None:
        self._evict(key)
        self._last_use.pop(key, None)

    def _evict(self, key: Name) -> bool:
        factor = self._factors.pop(key, None)
        self.nbytes -= 0 if factor is None else factor.triangle.nbytes
        return factor is not None
