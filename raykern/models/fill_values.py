"""A number that stands for a missing value, such as −200, in the target or in several columns."""

import warnings

import numpy as np

from raykern.data.training import TrainingData
from raykern.files.table import listing

MOST_ROWS, MOST_COLUMNS = 20_000, 256  # that are looked at
LEAST_REPEATS, LEAST_OTHERS = 5, 20  # of the value; and the distinct values that it is apart from
FAR = 3  # times the others' range, in one column at least
APART = 0.1  # in each further one, where it is the same number


def warn_of_fill_values(data: TrainingData) -> bool:
    """Whether there is one. It is the least or the greatest of a column, and repeats. Zero is
    more often meant."""
    rows, inputs, columns = data.dataset.resident, data.inputs, dict[str, np.ndarray]()
    rows = rows[:: len(rows) // MOST_ROWS + 1]
    if data.target.classes is None:
        for t, values in enumerate(rows.targets.T[:MOST_COLUMNS]):
            named = data.target.names or not data.target.flat
            columns["the target" + f" {data.target.label(t)!r}" * bool(named)] = values
    if inputs.embedding is None and inputs.count <= MOST_COLUMNS:
        for j, at in zip(*np.unique(inputs.owners, return_index=True)):
            if inputs.schema is None or inputs.schema.columns[j].kind == "number":
                columns[f"column {inputs.label(j)}"] = rows.X[:, at]
    gaps: dict[float, dict[str, float]] = {}
    for name, values in columns.items():
        for value, gap in _repeated_ends(values[~np.isnan(values)].astype(float)):
            gaps.setdefault(value, {})[name] = gap
    for value, each in gaps.items():
        names = [name for name, gap in each.items() if gap > APART]
        if value and max(each.values()) > FAR and (names[1:] or "target" in names[0]):
            warnings.warn(
                f"The value {value:g} repeats, far from the other values, in "
                f"{listing(names, len(names), str)}. If it stands for a missing value, make it "
                f"one, as --na-values={value:g} does.",
                stacklevel=6,
            )
            return True
    return False


def _repeated_ends(values: np.ndarray) -> list[tuple[float, float]]:
    """Each, with its distance from the other values over their range."""
    distinct, counts = np.unique(values / 2, return_counts=True)
    if len(distinct) <= LEAST_OTHERS:
        return []
    return [
        (
            2 * distinct[end],
            abs(distinct[end] - distinct[near]) / abs(distinct[near] - distinct[far]),
        )
        for end, near, far in ((0, 1, -1), (-1, -2, 0))
        if counts[end] >= LEAST_REPEATS
    ]
