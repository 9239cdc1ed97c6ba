"""The weights that users give to rows and to classes, and those that a fit works with."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from raykern.columns import cells
from raykern.files.json_value import Json
from raykern.files.table import Table, listing

LARGEST_MEAN_COUNT = 8  # beyond, whole numbers would push the ridges out of tuning's range
LEAST = 1e-15  # such a row has no say, and its ridge still fits in float32
FEW, CAP = 5, 10  # so few rows are capped at so many times the weight of any other


def weights_in_column(table: Table, name: str) -> np.ndarray:
    weights = cells.complete_numbers(table, name := table.find(name))
    if (weights < 0).any():
        raise table.fault(name, int(np.argmax(weights < 0)), "a weight cannot be negative.")
    return weights


def checked_weights(
    given: ArrayLike,
    n_rows: int,
    kept: np.ndarray | None = None,
    name: str = "sample_weight",
    owner: str = "X",
) -> np.ndarray:
    """From a number for each row, or one for all. Only those of the `kept` rows are returned."""
    if isinstance(given, str):
        raise ValueError(f"{name}={given!r} names a column, but {owner} is not a table.")
    try:
        weights = np.array(np.asarray(given), float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if weights.shape not in ((), (n_rows,)):
        raise ValueError(f"{owner} has {n_rows} rows and {name} has shape {weights.shape}.")
    weights, kept = weights * np.ones(n_rows), np.ones(n_rows, bool) if kept is None else kept
    if (bad := kept & ~(np.isfinite(weights) & (weights >= 0))).any():
        raise ValueError(
            f"{name} is {weights[bad.argmax()]} at row {bad.argmax()}. A weight must be "
            "finite, and not negative."
        )
    return weights[kept]


def cloud_weights(given: ArrayLike | None, name: str, cloud: np.ndarray, owner: str) -> np.ndarray:
    """The masses of a cloud's points, which are ones if none are given."""
    if isinstance(given, str):
        raise ValueError(f"{name} must hold a number for each row of {owner}; got {given!r}.")
    weights = checked_weights(1 if given is None else given, len(cloud), None, name, owner)
    if not weights.any():
        raise ValueError(f"{name} is zero in every row, so {owner} has no mass to move.")
    with np.errstate(over="ignore"):
        if np.isinf(weights.sum()):
            raise ValueError(f"The sum of {name} is too large for a float. Scale it down.")
    return weights


def require_some_weight(count: int) -> None:
    if not count:
        raise ValueError("Every row has a weight of zero, so none is left to fit.")


def capped_weights(weights: np.ndarray) -> np.ndarray:
    """A few huge weights pin their rows, and say nothing of how the others should be fitted."""
    if np.count_nonzero(weights) <= 4 * FEW:
        return weights
    return np.minimum(weights, CAP * np.partition(weights, -FEW - 1)[-FEW - 1])


def effective_count(weights: np.ndarray) -> float:
    """How many rows of equal weight would give as good a mean (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def warn_of_uneven_weights(weights: np.ndarray | None) -> None:
    if weights is None or len(weights) < 10 * FEW:
        return
    if (count := effective_count(weights / weights.max())) < FEW:
        warnings.warn(
            f"The weights are so uneven that all the rows count as much as {count:.0f} "
            "row(s) of equal weight. The held-out scores and std rest on those alone.",
            stacklevel=6,
        )


def class_factors(
    given: object, labels: np.ndarray, totals: np.ndarray
) -> tuple[float, ...] | None:
    """What `class_weight` gives each label, whose rows have these total weights."""
    if given is None:
        return None
    if isinstance(given, str) and given == "balanced":
        if not totals.all():
            raise ValueError(
                f"class_weight='balanced' needs rows of every class, and there are none of "
                f"{listing(labels[totals == 0].tolist())}. Give a dict of weights."
            )
        return tuple((totals.mean() / totals).tolist())
    if not isinstance(given, Mapping) or not all(map(_is_weight, given.values())):
        raise ValueError(
            "class_weight must be None, 'balanced', or a dict from labels to finite numbers of at "
            f"least 0; got {given!r}."
        )
    keys = _keys_of(labels, given)
    # A fold of a cross-validation may lack a class, so a spare key alone is no sign of a slip.
    if None in keys and (spare := [key for key in given if key not in keys]):
        raise ValueError(
            f"class_weight names {listing(spare)}, but the classes are {listing(labels.tolist())}."
        )
    factors = tuple(1.0 if key is None else float(given[key]) for key in keys)
    require_some_weight(int(np.count_nonzero(totals * factors)))
    return factors


def _is_weight(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < np.inf


def _keys_of(labels: np.ndarray, given: Mapping) -> list[object]:
    """Each label's key, or None. The command's "1" is a file's 1."""
    exact = {str(key): key for key in given}
    taken = set(map(str, labels))
    loose = {cells.loose(text): key for text, key in exact.items() if text not in taken}
    return [exact.get(str(label), loose.get(cells.loose(str(label)))) for label in labels]


@dataclass(frozen=True)
class Weighing:
    """A row's weight in the fit is its own, times its class's, over `unit`.

    The unit makes them about one, so that no choice depends on their scale. Small whole numbers
    stay as they are, and then give the model of so many repeats.
    """

    unit: float = 1.0
    by_class: tuple[float, ...] | None = None

    @staticmethod
    def fitted(
        given: np.ndarray | None, targets: np.ndarray, by_class: tuple[float, ...] | None
    ) -> "Weighing":
        weights = capped_weights(Weighing(1.0, by_class)._product(given, targets))
        mean = float((weights / (most := weights.max() or 1.0)).mean() * most) or 1.0
        are_counts = mean <= LARGEST_MEAN_COUNT and np.all(weights % 1 == 0)
        return Weighing(1.0 if are_counts else mean, by_class)

    def __call__(self, given: np.ndarray | None, targets: np.ndarray) -> np.ndarray | None:
        """None if all are one. Rows that are `given` no weight must have been dropped."""
        weights = np.maximum(self._product(given, targets) / self.unit, LEAST)
        return None if np.all(weights == 1) else weights

    def _product(self, given: np.ndarray | None, targets: np.ndarray) -> np.ndarray:
        weights = np.ones(len(targets)) if given is None else given
        return weights if self.by_class is None else weights * (targets @ self.by_class)

    def users_alpha(self, alpha: float) -> float:
        """The ridge that goes with the weights as they were given."""
        return alpha if self.unit == 1 else float(f"{alpha * self.unit:.15g}")

    def facts(self) -> Json:
        return {"weight_unit": self.unit, "class_weights": self.by_class}

    @staticmethod
    def from_facts(facts: Json) -> "Weighing":
        by_class = facts.get("class_weights")
        return Weighing(facts.get("weight_unit", 1.0), by_class and tuple(by_class))
