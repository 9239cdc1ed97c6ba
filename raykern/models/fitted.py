"""All that a fit leaves, whatever the estimator."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol, TypeVar

from raykern.data.inputs import Inputs
from raykern.files.json_value import Json
from raykern.models.model import KernelFit
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import Writer


class Fitted(Protocol):
    """A `Predictor`, a `FittedMap` or a `FittedSampler`."""

    @property
    def inputs(self) -> Inputs: ...

    @property
    def fits(self) -> Sequence[KernelFit]:
        """In the order in which they are saved."""

    def attributes(self) -> dict[str, object]:
        """The estimator's, besides those of the inputs."""

    def save(self, folder: Writer) -> tuple[Json, Json]:
        """Write its files. Returns the manifest's `facts` and `models`."""


Result = TypeVar("Result", bound=Fitted)


def hosted_fits(fitted: Fitted) -> list[HostedModel]:
    return [fit.hosted for fit in fitted.fits if fit.hosted is not None]


def close(fitted: Fitted) -> None:
    for fit in fitted.fits:
        fit.close()


@contextmanager
def closed_after(fitted: Result) -> Iterator[Result]:
    try:
        yield fitted
    finally:
        close(fitted)
