"""A sum of models, each on the coordinates of its own columns: a fitted chain."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from raykern.columns.weights import Weighing
from raykern.data.inputs import Inputs
from raykern.files.json_value import Json
from raykern.models.model import Answers, Leaf, Lender, Model, Outputs, save_parts
from raykern.multiscale.saving import Writer


@dataclass(frozen=True)
class Term:
    name: str
    columns: list[int]  # among the inputs
    coordinates: np.ndarray  # of those
    model: Model


@dataclass(frozen=True)
class Sum:
    """The terms' errors depend on each other, so their own deviations say nothing of the sum's."""

    terms: tuple[Term, ...]
    n_targets: int
    scores: Json = field(default_factory=dict)

    is_smooth, distributions = True, ()
    updatable = None  # a term's new targets would need the other terms at the training rows

    def lacks(self, wanted: Outputs) -> str | None:
        return next(iter(wanted.in_words()), None)

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        total = np.zeros((len(rows), self.n_targets))
        for term in self.terms:
            total += term.model.predict(rows.take(term.coordinates, axis=1), wanted)["predictions"]
        return {"predictions": total}

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        return {}

    def leaves(self) -> list[Leaf]:
        return [
            Leaf(leaf.fit, leaf.of(term.coordinates))
            for term in self.terms
            for leaf in term.model.leaves()
        ]

    def lent(self, lend: Lender) -> "Sum":
        terms = (replace(term, model=term.model.lent(lend)) for term in self.terms)
        return replace(self, terms=tuple(terms))

    def save(self, folder: Writer, name: str) -> Json:
        return {
            "kind": "sum",
            "parts": save_parts([term.model for term in self.terms], folder, name),
            "terms": [{"name": term.name, "columns": term.columns} for term in self.terms],
            "n_targets": self.n_targets,
            "scores": self.scores,
        }

    @staticmethod
    def restored(parts: Sequence[Model], saved: Json, inputs: Inputs) -> "Sum":
        terms = (
            Term(term["name"], term["columns"], inputs.coordinates_of(term["columns"]), part)
            for term, part in zip(saved["terms"], parts)
        )
        return Sum(tuple(terms), saved["n_targets"], saved["scores"])
