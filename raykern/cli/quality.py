"""How well synthetic rows pass for real ones, and whether they copy those that were fitted."""

import warnings
from dataclasses import dataclass

import numpy as np

from raykern.columns import cells
from raykern.columns.kinds import ColumnOptions
from raykern.columns.layout import Layout
from raykern.data.repeats import distinct_rows
from raykern.files.table import Table
from raykern.sampling.latents import column_units

LEAST_HELD_OUT, MOST_HELD_OUT = 20, 5000
MOST_COMPARED = 20_000  # fitted rows; against more, a held-out row would hardly ever be nearest
MOST_COLUMNS = 100  # for the classifier
NEARER_LIMIT, PASSING_AUC, AUC_LIMIT = 0.6, 0.6, 0.8


@dataclass(frozen=True)
class Quality:
    n_held_out: int
    auc: float
    nearer: float
    n_copies: int  # written rows that equal a fitted row
    n_written: int
    real_copies: float  # the share of held-out rows that do

    def lines(self) -> dict[str, str]:
        return {
            "in short": self._verdict(),
            "held-out rows": f"{self.n_held_out:,}",
            "classifier's AUC": f"{self.auc:.2f} (0.5: they pass for real; 1: they never do)",
            "nearer to fitted rows": f"{self.nearer:.2f} (0.5: as near as to others; 1: copies)",
            "exact copies": f"{self.n_copies:,} of {self.n_written:,} rows "
            f"(real rows repeat at {self.real_copies:.1%})",
        }

    def warn(self) -> None:
        if self._has_copies:
            warnings.warn(f"{self.n_copies:,} rows are exact copies of real ones.", stacklevel=2)
        elif self._is_near:
            warnings.warn(
                "The synthetic rows are near copies: they lie closer to the fitted rows than other "
                "real rows do. Do not share them as anonymous.",
                stacklevel=2,
            )
        if self._is_obvious:
            warnings.warn("The synthetic rows are easy to tell from real ones.", stacklevel=2)

    def _verdict(self) -> str:
        if self._is_obvious:
            looks = "are easy to tell from real ones"
        elif self.auc <= PASSING_AUC + self._noise / 2:
            looks = "pass for real"
        else:
            looks = "can be told from real ones, though not easily"
        copies = (
            "lie too near to" if self._has_copies or self._is_near else "show no sign of copying"
        )
        chance = f"with so many held out, chance moves each score by about {self._noise:.2f}"
        return f"the rows {looks}, and {copies} those that were fitted ({chance})"

    @property
    def _noise(self) -> float:
        """Each limit allows for that of so few held-out rows."""
        return float(self.n_held_out**-0.5)

    @property
    def _has_copies(self) -> bool:
        noise, expected = self._noise, self.real_copies * self.n_written
        chance = 3 * np.sqrt(expected) + 3 * noise * np.sqrt(self.real_copies) * self.n_written
        return bool(self.n_copies > expected + chance + 3 * noise**2 * self.n_written)

    @property
    def _is_near(self) -> bool:
        return self.nearer > NEARER_LIMIT + self._noise

    @property
    def _is_obvious(self) -> bool:
        return self.auc > AUC_LIMIT + self._noise / 2


def held_out_rows(table: Table, seed: int) -> np.ndarray:
    """A mask of a fifth of the rows, or of none if too few. Every level stays to be fitted."""
    order = np.random.default_rng([seed, 1]).permutation(len(table))
    is_free = np.ones(len(table), bool)
    for name in table.names:
        is_free[np.flatnonzero(cells.missing_mask(table.column(name), spelled=True))[:1]] = False
        values, slots = cells.distinct(cells.decoded(table.column(name)))
        if 4 * len(values) <= len(table):
            is_free[order[np.unique(slots[order], return_index=True)[1]]] = False
    rows = order[is_free[order]][: min(len(table) // 5, MOST_HELD_OUT)]
    return np.isin(np.arange(len(table)), rows if len(rows) >= LEAST_HELD_OUT else [])


@dataclass(frozen=True)
class Judge:
    """It reads real and synthetic tables alike."""

    names: list[str]
    layout: Layout | None

    @staticmethod
    def of(table: Table, names: list[str], categorical: list[str]) -> "Judge":
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            selection = ColumnOptions(names, (), categorical)
            return Judge(names, Layout.fitted(table.select(names), selection))

    def cells(self, table: Table) -> np.ndarray:
        if self.layout is None:
            return cells.matrix(table, self.names)
        return self.layout.cells(self.layout.values(table))

    def quality(self, written: Table, drawn: Table, fitted: Table, held_out: Table) -> Quality:
        """`drawn` stands for all that the sampler can write, which `written` may be too few to."""
        synthetic, real, unseen = map(self.cells, (written, fitted, held_out))
        slots = distinct_rows(np.nan_to_num(np.vstack([real, unseen, synthetic]), nan=-1e300))[1]
        is_copy = slots[len(real) :] <= slots[: len(real)].max()
        some = np.random.default_rng(0).permutation(len(fitted)) < MOST_COMPARED
        compared = drawn, fitted.filter(some), held_out
        if self.layout is None:
            points = [self.cells(table) / column_units(real) for table in compared]
        else:
            points = list(map(self.layout.coordinates, compared))
        return Quality(
            len(unseen),
            _auc(self.cells(drawn)[: len(unseen)], unseen),
            nearer_share(*points),
            int(is_copy[len(unseen) :].sum()),
            len(synthetic),
            float(is_copy[: len(unseen)].mean()),
        )


def nearer_share(drawn: np.ndarray, fitted: np.ndarray, held_out: np.ndarray) -> float:
    """The share of drawn rows whose nearest real row was fitted, as if half of those had been."""
    from sklearn.metrics import pairwise_distances_argmin_min

    middle, chance = np.median(fitted, axis=0), len(held_out) / (len(fitted) + len(held_out))
    to_fitted, to_held_out = (
        pairwise_distances_argmin_min(drawn - middle, real - middle)[1]
        for real in (fitted, held_out)
    )
    is_tie = np.isclose(to_fitted, to_held_out, atol=1e-6)
    share = np.where(is_tie, chance, to_held_out < to_fitted).mean()
    return max(1 - 0.5 * float(share) / chance, 0.0)


def _auc(drawn: np.ndarray, real: np.ndarray) -> float:
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.model_selection import cross_val_score

    X, y = np.vstack([drawn, real]), np.repeat([1, 0], [len(drawn), len(real)])
    X = X[:, np.random.default_rng(0).permutation(X.shape[1])[:MOST_COLUMNS]]
    X = np.where(np.isnan(X), np.nanmin(X, axis=0, initial=0) - 1, X)
    model = HistGradientBoostingClassifier(max_iter=60, learning_rate=0.15, early_stopping=False)
    return float(cross_val_score(model, X, y, cv=3, scoring="roc_auc").mean())
