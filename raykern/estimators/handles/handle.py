"""What every kind of fitted model has, and the answers that it may be asked for."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from raykern.estimators.handles.inputs import Inputs
from raykern.files.table import Table, row_number
from raykern.kernels.ranges import Ranges
from raykern.multiscale.hosted import HostedModel

Answers = dict[str, np.ndarray]  # "predictions" and the other outputs, with a row for each input


@dataclass(frozen=True)
class Outputs:
    """What is asked for besides the predictions."""

    probabilities: bool = False
    std: bool = False
    n_samples: int = 0  # joint draws of the function
    seed: int = 0  # of those


@dataclass(frozen=True)
class Handle(ABC):
    """A fit makes a new handle and changes no old one, so a failed fit loses nothing."""

    inputs: Inputs
    models: dict[str, Any]  # each a HostedModel or a CenterModel
    target_names: list[str] | None

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """What was learnt besides these fields, in JSON."""

    @staticmethod
    @abstractmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        """The inverse of `facts`."""

    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """The estimator's public attributes, besides those of the inputs."""

    @abstractmethod
    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        """What the library, the command and the server return for checked coordinates."""

    @property
    def classes(self) -> np.ndarray | None:
        return None

    @property
    def spare_columns(self) -> list[str]:
        """Columns that a query may hold besides the inputs, even where those go by position."""
        return []

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        """Of one row's."""
        return ()

    @property
    def ranges(self) -> list[Ranges]:
        """Of the inputs' coordinates in training, for each model that draws far cells in."""
        return []

    @property
    def hosted(self) -> dict[str, HostedModel]:
        return {
            name: model for name, model in self.models.items() if isinstance(model, HostedModel)
        }

    def model_inputs(self) -> list[tuple[Any, Any]]:
        """Each model that takes the inputs, after the coordinates that it takes."""
        return [(slice(None), model) for model in self.models.values()]

    def close(self) -> None:
        for model in self.hosted.values():
            model.close()

    def require_outputs(self, outputs: Outputs) -> None:
        if outputs.probabilities:
            raise ValueError(f"A {self.inputs.owner} has no class probabilities.")
        if outputs.std:
            raise ValueError(f"A {self.inputs.owner} has no standard deviations.")
        if outputs.n_samples:
            raise ValueError(f"A {self.inputs.owner} has no joint draws of a function.")

    def offers(self, outputs: Outputs) -> bool:
        with suppress(ValueError):
            self.require_outputs(outputs)
            return True
        return False

    def rows(self, X: Any, aside: Sequence[str] = ()) -> np.ndarray:
        """X's coordinates, with a warning if some are far outside their ranges."""
        rows = self.inputs.rows(X, self.spare_columns, aside)
        inputs, where = self.inputs, X.where if isinstance(X, Table) else row_number
        if isinstance(X, Table) and inputs.names is None:  # so that it names the file's column
            inputs = replace(inputs, names=inputs.by_position(X, [self.spare_columns, aside]).names)
        any(inputs.warn_of_far_cells(rows, own, where) for own in self.ranges)
        return rows

    def as_columns(self, answers: Answers) -> dict[str, np.ndarray]:
        """`prediction`, or `prediction_NAME` for each target, then `probability_CLASS` if asked."""
        columns: dict[str, np.ndarray] = {}
        for key, values in answers.items():
            if key == "probabilities" and self.classes is not None:
                columns |= {f"probability_{c}": v for c, v in zip(self.classes, values.T)}
            elif key == "samples":
                columns |= self._sample_columns(values.reshape(len(values), -1, values.shape[-1]))
            elif values.size == len(values):
                columns[key.removesuffix("s")] = values.ravel()
            else:
                names = self.target_names or range(values.shape[1])
                columns |= {f"{key.removesuffix('s')}_{n}": v for n, v in zip(names, values.T)}
        return columns

    def _sample_columns(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """`sample_0` and so on, or `sample_NAME_0` for each target, from draws (n, t, s)."""
        _, n_targets, n_samples = draws.shape
        names = [f"_{name}" * (n_targets > 1) for name in self.target_names or range(n_targets)]
        return {
            f"sample{name}_{s}": draws[:, t, s]
            for t, name in enumerate(names)
            for s in range(n_samples)
        }

    def prediction_table(self, table: Table, keep: Sequence[str], outputs: Outputs) -> pa.Table:
        """One row for each of the table's: the kept columns, then the answers."""
        keep = [keep] if isinstance(keep, str) else keep
        return table.beside(keep, self.as_columns(self.answers(self.rows(table, keep), outputs)))
