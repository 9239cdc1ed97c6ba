"""A kernel that was fitted to a transformed target. It is only ever a member of an `Average`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from raykern.calibration.power_transform import PowerTransform
from raykern.columns.weights import Weighing
from raykern.data.inputs import Inputs
from raykern.files.json_value import Json
from raykern.models.model import Answers, Leaf, Lender, Model, Outputs, save_parts
from raykern.multiscale.saving import Writer


@dataclass(frozen=True)
class Transformed:
    inner: Model
    transform: PowerTransform

    n_targets, is_smooth, updatable, distributions = 1, True, None, ()

    @property
    def scores(self) -> Json:
        return {}

    def lacks(self, wanted: Outputs) -> str | None:
        return self.inner.lacks(wanted)

    def predict(self, rows: np.ndarray, wanted: Outputs) -> Answers:
        """Derivatives and bounds are carried over to first order."""
        answers = self.inner.predict(rows, replace(wanted, norms=None))
        latent = answers.pop("predictions")
        changes = {key: (v.T * self.transform.slope(latent).T).T for key, v in answers.items()}
        return {"predictions": self.transform.mean(latent)} | changes

    def attributes(self, weighing: Weighing) -> dict[str, object]:
        return self.inner.attributes(weighing)

    def leaves(self) -> list[Leaf]:
        return self.inner.leaves()

    def lent(self, lend: Lender) -> "Transformed":
        return replace(self, inner=self.inner.lent(lend))

    def save(self, folder: Writer, name: str) -> Json:
        parts = save_parts([self.inner], folder, name)
        return {"kind": "transformed", "parts": parts, "transform": asdict(self.transform)}

    @staticmethod
    def restored(parts: Sequence[Model], saved: Json, inputs: Inputs) -> "Transformed":
        fields = saved["transform"] | {"coef": tuple(saved["transform"]["coef"])}
        return Transformed(parts[0], PowerTransform(**fields))
