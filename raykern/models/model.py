"""What every model can do. Its rows are coordinates, and its answers have a column for a target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from raykern.calibration.distribution import Distributions, distributions_to_arrays
from raykern.columns.weights import Weighing
from raykern.data.rows import Rows
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.kernels.scaling import Turn
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.plan import Plan
from raykern.multiscale.saving import Writer
from raykern.parallel.backend import Backend

Answers = dict[str, np.ndarray]  # "predictions" and the other outputs, each (rows, targets, ...)
Lender = Callable[[HostedModel], HostedModel]


@dataclass(frozen=True)
class Outputs:
    """What is wanted besides the predictions."""

    probabilities: bool = False
    std: bool = False
    n_samples: int = 0  # joint draws of the function
    seed: int = 0  # of those
    gradient: bool = False
    bound: bool = False
    norms: tuple[float, ...] | None = None  # for that, of each target's function
    noise: bool = True  # whether `std` is that of a new observation, and not of the function
    gradient_std: bool = False
    turn: Turn | None = None  # if those are not by the coordinates themselves
    quantiles: tuple[float, ...] = ()  # the levels of a new observation's
    above: float | None = None  # a value, whose chance of being exceeded is wanted

    @property
    def needs_distribution(self) -> bool:
        return bool(self.quantiles) or self.above is not None

    def in_words(self) -> list[str]:
        words = {
            "class probabilities": self.probabilities,
            "standard deviations": self.std or self.gradient_std,
            "predictive distribution": self.needs_distribution,
            "joint draws of a function": self.n_samples,
            "gradient": self.gradient,
            "error_bound": self.bound,
        }
        return [name for name, is_wanted in words.items() if is_wanted]


class KernelFit(Protocol):
    """One kernel's solution: on clusters that workers hold, or on centres."""

    backend: Backend

    @property
    def plan(self) -> Plan: ...

    @property
    def n_targets(self) -> int: ...

    @property
    def has_std(self) -> bool: ...

    @property
    def hosted(self) -> HostedModel | None:
        """Itself, if it has clusters and their factors."""

    def predict(self, X: np.ndarray) -> np.ndarray: ...

    def predict_with_std(self, X: np.ndarray) -> np.ndarray: ...

    def gradient(self, X: np.ndarray) -> np.ndarray: ...

    def gradient_std(self, X: np.ndarray, turn: Turn | None) -> np.ndarray: ...

    def warm_up(self) -> None: ...

    def close(self) -> None: ...

    def save(self, folder: Writer, name: str) -> Json: ...


class Leaf(NamedTuple):
    fit: KernelFit
    coordinates: np.ndarray | None = None  # those of the rows that it takes, if not all
    takes_scores: bool = False  # another model's, as further coordinates

    def of(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.coordinates is None else rows[..., self.coordinates]


class Model(Protocol):
    """It never changes: an update gives a new one, so one that fails loses nothing."""

    @property
    def n_targets(self) -> int: ...

    @property
    def scores(self) -> Json:
        """On held-out rows."""

    @property
    def distributions(self) -> Distributions:
        """About its predictions. Without any, the targets are Gaussian and have no ends."""

    @property
    def updatable(self) -> "Updatable | None":
        """Itself, if it keeps the factors that an update needs."""

    @property
    def is_smooth(self) -> bool:
        """Whether no trees take part, so that its gradient is that of its predictions."""

    def lacks(self, wanted: Outputs) -> str | None:
        """The first of these outputs that it cannot give, in words."""

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers: ...

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        """An estimator's, besides `validation_`."""

    def leaves(self) -> list[Leaf]: ...

    def lent(self, lend: Lender) -> "Model":
        """For another process, in which `lend` stands in for each fit that has workers."""

    def save(self, folder: Writer, name: str) -> Json:
        """Write files whose names start so. Returns its `kind`, and all else that reading needs."""


class Updatable(Model, Protocol):
    @property
    def allows_missing(self) -> bool:
        """Whether a row may lack some of the targets."""

    @property
    def row_counts(self) -> list[int]:
        """Of each target."""

    def refit(self, target: Target, values: np.ndarray, places: list[int] | None) -> Model:
        """For the same rows. Fitted target j is now at places[j], unless the targets are others."""

    def extend(self, rows: Rows) -> Model: ...


def updatable(model: Model, purpose: str) -> Updatable:
    if model.updatable is None:
        raise ValueError(f"{purpose} needs a fit on all the rows, with no regularizer.")
    return model.updatable


def plain_leaves(model: Model) -> list[Leaf]:
    """Those whose coordinates are all the rows' own."""
    return [leaf for leaf in model.leaves() if not leaf.takes_scores]


def save_parts(parts: Sequence[Model], folder: Writer, name: str) -> list[Json]:
    return [part.save(folder, f"{name}-{k}") for k, part in enumerate(parts)]


def save_distributions(distributions: Distributions, folder: Writer, name: str) -> Json:
    if not distributions:
        return {}
    folder.write(f"{name}-errors", distributions_to_arrays(distributions))
    return {"errors": f"{name}-errors"}
