"""A model between the user's columns and the user's targets."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from raykern.columns.weights import Weighing
from raykern.data.arguments import FitArguments
from raykern.data.embedding import Embedding
from raykern.data.inputs import Inputs
from raykern.data.target import Target
from raykern.data.updates import more_rows, new_targets
from raykern.files.json_value import Json
from raykern.files.table import Table, row_number
from raykern.kernels.image_features import Convolution
from raykern.kernels.ranges import Ranges
from raykern.models.far_cells import ranges_of, warn_of_far_cells
from raykern.models.model import Answers, KernelFit, Lender, Model, Outputs, updatable
from raykern.models.predictive import Predictive
from raykern.models.unfamiliar import widened
from raykern.multiscale.saving import Writer


@dataclass(frozen=True)
class Predictor:
    """What the library, the command and the server ask, for a regressor, a classifier or a map."""

    inputs: Inputs
    target: Target
    model: Model
    weighing: Weighing = Weighing()
    importance: list[float] | None = None  # of each column

    @property
    def classes(self) -> np.ndarray | None:
        return self.target.classes

    @property
    def spare_columns(self) -> list[str]:
        """Those that a query may hold besides the inputs, even where those go by position. A map
        has no true values, and so no scores."""
        return (self.target.names or []) if self._has_scores else []

    @cached_property
    def _has_scores(self) -> bool:
        return bool(self.model.scores)

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        """Of one row's."""
        return () if self.classes is not None or self.target.flat else (self.model.n_targets,)

    @cached_property
    def ranges(self) -> list[Ranges]:
        return ranges_of(self.model, self.inputs)

    @cached_property
    def fits(self) -> list[KernelFit]:
        return [leaf.fit for leaf in self.model.leaves()]

    @cached_property
    def predictive(self) -> Predictive:
        return Predictive.of(self.model)

    @cached_property
    def marking(self) -> Inputs:
        schema = self.inputs.schema
        return replace(self.inputs, schema=schema and replace(schema, marks=True))

    def lent(self, lend: Lender) -> "Predictor":
        return replace(self, model=self.model.lent(lend))

    def rows(self, X: object, aside: Sequence[str] = ()) -> np.ndarray:
        """X's coordinates, which are NaN for an unfamiliar cell: a level or a missing value that
        its column never had. It warns if some are far outside their ranges."""
        rows = self.marking.rows(X, self.spare_columns, aside)
        inputs, where = self.inputs, X.where if isinstance(X, Table) else row_number
        if isinstance(X, Table) and inputs.names is None:  # so that it names the file's column
            inputs = replace(inputs, names=inputs.by_position(X, [self.spare_columns, aside]).names)
        warn_of_far_cells(self.filled(rows), self.ranges, inputs, where)
        return rows

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """With typical values for the unfamiliar cells. Without any, it is the same array."""
        schema = self.inputs.schema
        return schema.filled(rows) if schema and np.isnan(rows).any() else rows

    def require_outputs(self, wanted: Outputs) -> None:
        if wanted.gradient:
            self._require_own_columns("gradient")
        if lacking := self.model.lacks(wanted):
            raise ValueError(f"A {self.inputs.owner} has no {lacking}.")

    def offers(self, wanted: Outputs) -> bool:
        return self.model.lacks(wanted) is None

    def answers(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        """For checked coordinates, in the shape that y had."""
        self.require_outputs(wanted)
        if (wanted.gradient or wanted.bound) and not self.model.is_smooth:
            warnings.warn(
                "Boosted trees have a share in this model's predictions, but not in its gradient "
                "or its error bound, which are the kernel's. For a smooth model, fit with "
                "trees=False.",
                stacklevel=4,
            )
        if self.classes is not None:
            answers = self.model.predict(self.filled(rows), wanted)
            return answers | {"predictions": self.classes[answers["predictions"].argmax(axis=1)]}
        if wanted.gradient and self.inputs.schema is not None:
            wanted = replace(wanted, turn=self.inputs.schema.circles.turned)
        answers = self._with_distribution(rows, wanted)
        for key in answers.keys() & {"gradient", "gradient_std"}:
            if self.inputs.schema is not None:
                answers[key] = self.inputs.schema.column_gradients(answers[key])
        return {key: self.target.shaped(values) for key, values in answers.items()}

    def _with_distribution(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        if not wanted.needs_distribution:
            return self._numbers(rows, wanted)
        others = replace(wanted, quantiles=(), above=None)
        answers = noisy = self._numbers(rows, replace(others, std=True, noise=True))
        if not wanted.noise and (wanted.std or wanted.n_samples):
            answers = self._numbers(rows, others)
        answers = answers | self.predictive.answers(noisy["predictions"], noisy["std"], wanted)
        return {key: values for key, values in answers.items() if key != "std" or wanted.std}

    def _numbers(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        answers, schema = (
            self.model.predict(filled := self.filled(rows), wanted),
            self.inputs.schema,
        )
        if wanted.std and filled is not rows and schema and schema.has_examples:
            answers["std"] = widened(self.model, schema, rows, answers)
        return self.predictive.within_ends(answers)

    def prediction_table(self, table: Table, keep: Sequence[str], wanted: Outputs) -> pa.Table:
        """One row for each of the table's: the kept columns, then the answers."""
        keep = [keep] if isinstance(keep, str) else keep
        answers = self.answers(self.rows(table, keep), wanted)
        return table.beside(keep, self.target.as_columns(answers, wanted.quantiles))

    def refitted(self, y: object, columns: object = None) -> "Predictor":
        """See `new_targets`."""
        self._require_own_columns("refit")
        if self.weighing.by_class is not None:
            raise ValueError("New labels would change the rows' class weights. Use fit, not refit.")
        model, old = updatable(self.model, "refit"), self.target.names
        target, values = new_targets(y, columns, self.target, model.allows_missing)
        new, places = target.names, None
        if new and old and sorted(new) == sorted(set(old)):
            places = list(map(new.index, old))
        elif values.shape[1] == model.n_targets and (new == old or not (new and old)):
            places = list(range(model.n_targets))
        return Predictor(self.inputs, target, model.refit(target, values, places), self.weighing)

    def extended(self, arguments: FitArguments) -> "Predictor":
        model = self.model
        allows_missing = updatable(model, "partial_fit").allows_missing
        for rows in more_rows(arguments, self.inputs, self.target, allows_missing):
            if (count := rows.targets.shape[1]) != model.n_targets:
                raise ValueError(f"y has {count} columns, and the model has {model.n_targets}.")
            rows = replace(rows, weights=self.weighing(rows.weights, rows.targets))
            model = updatable(model, "partial_fit").extend(rows)
        return replace(self, model=model)

    def _require_own_columns(self, purpose: str) -> None:
        if isinstance(self.inputs.embedding, Convolution) and purpose == "gradient":
            raise ValueError(
                "gradient is not offered for images, whose rectified filters have none. Fit with "
                "image_shape=None, which is --image-shape none in the command."
            )
        if isinstance(self.inputs.embedding, Embedding):
            raise ValueError(
                f"{purpose} is not offered for wide sparse rows: the model works on coordinates "
                "that were learnt from the columns and the first targets."
            )

    def attributes(self) -> dict[str, object]:
        scores, attributes = dict(self.model.scores), self.model.attributes(self.weighing)
        if self.classes is None:
            for name in [name for name, value in scores.items() if isinstance(value, list)]:
                scores[name] = scores[name][0] if self.target.flat else np.array(scores[name])
            return attributes | {"validation_": scores}
        if "recall" in scores:
            scores["recall"] = dict(zip(self.classes.tolist(), scores["recall"]))
        return attributes | {"validation_": scores, "classes_": self.classes}

    def save(self, folder: Writer) -> tuple[Json, Json]:
        facts = self.target.to_json() | self.weighing.facts() | {"importance": self.importance}
        return facts, {"model": self.model.save(folder, "model")}
