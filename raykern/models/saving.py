"""What a fit leaves, to and from a model folder or a pickle."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from raykern import __version__
from raykern.calibration.distribution import distributions_from_arrays
from raykern.columns.weights import Weighing
from raykern.data.embedding import Embedding
from raykern.data.inputs import Inputs
from raykern.data.target import Target
from raykern.files.json_value import Json
from raykern.kernels.base import Kernel
from raykern.kernels.defaults import checked_kernel
from raykern.kernels.image_features import Convolution
from raykern.models.average import Average
from raykern.models.fitted import Fitted
from raykern.models.kernel import KernelModel
from raykern.models.model import Model
from raykern.models.predictor import Predictor
from raykern.models.recipe import on_coordinates
from raykern.models.stack import Stack
from raykern.models.sum import Sum
from raykern.models.transformed import Transformed
from raykern.models.transport_map import FittedMap
from raykern.models.trees import TreeModel
from raykern.multiscale.center_model import CenterModel
from raykern.multiscale.hosted import HostedModel
from raykern.multiscale.saving import Writer, read_model
from raykern.parallel.backend import Backend
from raykern.sampling.sampler import FittedSampler
from raykern.store.arrays import DamagedModelError
from raykern.store.folder import FolderWriter, SavedModel, saved_fits
from raykern.store.pickles import PickleWriter, open_pickled

NO_PREDICTIONS = "A sampler makes no predictions. Ask it for a sample, as :sample does."
_ESTIMATORS = {"MultiscaleRegressor", "MultiscaleClassifier", "KernelRegressor", "KernelClassifier"}
_ESTIMATORS |= {"Chain", "Sampler", "ConditionalSampler", "TransportMap"}
_COMBINATORS: dict[str, Callable[[Sequence[Model], Json, Inputs], Model]] = {
    "sum": Sum.restored,
    "stack": Stack.restored,
    "average": Average.restored,
    "transformed": Transformed.restored,
}


def save_fitted(fitted: Fitted, path: str | os.PathLike, parameters: Json) -> None:
    with FolderWriter(path) as folder:
        folder.commit((description := _write(fitted, folder)) | {"parameters": parameters})
    for fit, saved in zip(fitted.fits, saved_fits(description), strict=True):
        if fit.hosted is not None:
            fit.hosted.moved_to(folder.files, saved["files"])


def _write(fitted: Fitted, folder: Writer) -> Json:
    if isinstance(embedding := fitted.inputs.embedding, Convolution):
        folder.write("convolution", embedding.to_arrays())
    elif isinstance(embedding, Embedding):
        arrays = {"full": embedding.full, "used": embedding.used, "axes": embedding.axes}
        folder.write("embedding", arrays | {"offset": embedding.offset})
    facts, models = fitted.save(folder)
    description = {"estimator": fitted.inputs.owner, "raykern": __version__}
    return description | fitted.inputs.to_json() | {"facts": facts, "models": models}


class Reader:
    """`kernel` is the user's own, for a model that was fitted with one."""

    def __init__(self, saved: SavedModel, backend: Backend, kernel: object = None):
        self._saved, self._backend, description = saved, backend, saved.description
        self._owner, self._facts = description["estimator"], description["facts"]
        if self._owner not in _ESTIMATORS:
            raise DamagedModelError(
                f"The model is a {self._owner}, from a newer raykern than this. Upgrade raykern."
            )
        saved.require_kernel(callable(kernel))
        self._inputs = Inputs.from_json(self._owner, description)
        if "embedding" in saved.files:
            embedding = Embedding(**saved.files["embedding"].read())
            self._inputs = replace(self._inputs, embedding=embedding)
        if "convolution" in saved.files:
            stage = Convolution.from_arrays(saved.files["convolution"].read())
            self._inputs = replace(self._inputs, embedding=stage)
        given = kernel and on_coordinates(checked_kernel(kernel), self._inputs)
        self._kernel = given if isinstance(given, Kernel) else None

    def fitted(self) -> Fitted:
        if self._owner == "TransportMap":
            inverse = self._hosted(self._saved.description["models"]["inverse"])
            return FittedMap(self.predictor(), inverse, self._facts["cost"])
        return self.served()

    def served(self) -> Predictor | FittedSampler:
        """Of a map, only the way there."""
        if not self._owner.endswith("Sampler"):
            return self.predictor()
        description = self._saved.description
        maps = {name: self._hosted(saved) for name, saved in description["models"].items()}
        sampler = FittedSampler.restored(self._inputs, maps, self._facts, self._saved.files)
        return sampler.seeded(description["parameters"].get("random_state"))

    def predictor(self) -> Predictor:
        if self._owner.endswith("Sampler"):
            raise ValueError(NO_PREDICTIONS)
        facts, model = self._facts, self._model(self._saved.description["models"]["model"])
        target, weighing = Target.from_json(facts), Weighing.from_facts(facts)
        return Predictor(self._inputs, target, model, weighing, facts.get("importance"))

    def _model(self, saved: Json) -> Model:
        model = self._point_model(saved)
        if not isinstance(model, KernelModel | Average) or "errors" not in saved:
            return model
        arrays = self._saved.files[saved["errors"]].read()
        return replace(model, distributions=distributions_from_arrays(arrays))

    def _point_model(self, saved: Json) -> Model:
        if "parts" in saved:
            parts = list(map(self._model, saved["parts"]))
            return _COMBINATORS[saved["kind"]](parts, saved, self._inputs)
        if saved["kind"] == "trees":
            return TreeModel.restored(self._saved.files[f"{saved['files']}-trees"].read(), saved)
        if saved["kind"] == "clusters":
            return KernelModel.restored(self._hosted(saved), saved)
        fit = CenterModel.read(self._saved, saved, self._kernel, self._backend)
        return KernelModel.restored(fit, saved)

    def _hosted(self, saved: Json) -> HostedModel:
        return HostedModel(read_model(self._saved, saved, self._kernel), self._backend)


def to_pickle(fitted: Fitted) -> dict[str, Any]:
    """Unlike a folder, a pickle also holds the backend, a user's kernel and a sampler's stream."""
    writer = PickleWriter()
    state = writer.commit(description := _write(fitted, writer))
    if any("code" in saved["kernel"] for saved in saved_fits(description)):
        state["kernel"] = fitted.attributes()["kernel_"]
    if (stream := getattr(fitted, "stream", None)) is not None:
        state["rng"] = stream
    backend = next((fit.backend for fit in fitted.fits), Backend())
    return state | {"backend": vars(backend)}


def from_pickle(state: dict[str, Any], owner: str, parameters: Json) -> Fitted:
    saved = open_pickled(state)
    description = {"estimator": owner, "parameters": parameters} | saved.description
    backend = Backend(**state["backend"])
    fitted = Reader(replace(saved, description=description), backend, state.get("kernel")).fitted()
    return replace(fitted, stream=state["rng"]) if "rng" in state else fitted  # type: ignore[type-var]
