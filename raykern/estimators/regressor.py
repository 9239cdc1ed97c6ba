"""Multiscale kernel regression."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array

from raykern.estimators.columns import Answers, Extras
from raykern.estimators.supervised import Supervised
from raykern.kernels.checks import require_finite
from raykern.tables.encoder import Encoder


class MultiscaleRegressor(RegressorMixin, Supervised):
    """f(x) = coarse(x) + Σⱼ wⱼ(x) K(x, Xⱼ) (K(Xⱼ, Xⱼ) + alpha I)⁻¹ (yⱼ − coarse(Xⱼ)).

    The Xⱼ are balanced, overlapping clusters of the rows, and the weights wⱼ sum to one.
    y may have several columns. The constructor only stores its options; `fit` checks them.

    Parameters
    ----------
    kernel : "auto", a family's name, or a kernel of `raykern.kernels`
        A kernel object is used as given, on the scaled rows. For "gaussian", "matern12",
        "matern32", "matern52" or "l1" the length scale is tuned; "auto" picks the family too.
    alpha : "auto" or float
        Added to the Gram diagonal. 0 interpolates.
    scaling : "auto", "standard", "erfinv" or None
        The map applied to each column.
    n_clusters : "auto" or int
        By default, one for every 1000 rows, or 2000 in data of 64 columns or more.
    overlap : "auto" or float
        The size of a cluster's halo, as a share of its own. 0 is a hard partition.
    coarse : "kernel", "polynomial" or None
        The model of all rows whose residuals the clusters fit. None does not even take the mean.
    n_centers, centers
        How many centres the coarse kernel has, and how they and the clusters' are chosen.
    backend : "auto", "local" or "ray"
        "auto" is Ray if Ray is running or RAY_ADDRESS is set. "ray" starts one if need be.
    n_workers : int or None
        By default one for each CPU.
    device : "cpu", "cuda" or "torch:cpu"
        "cuda" gives each worker a GPU, through PyTorch; "torch:cpu" runs that code without one.
    random_state : int, NumPy generator or None
    checkpoint : path or URI
        A folder that keeps finished clusters, from which a killed fit resumes.

    Attributes
    ----------
    kernel_, alpha_, scaling_, n_clusters_, overlap_ : what the fit settled on.
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Any) -> np.ndarray:
        """Predictions, (n,) or (n, t) as y was."""
        return self._ask(X, Extras())["predictions"]

    def _answers(self, rows: np.ndarray, extras: Extras) -> Answers:
        scores = self._apply("model", rows)
        return {"predictions": scores[:, 0] if self._flat else scores}

    def _encode(self, y: Any) -> np.ndarray:
        values = check_array(
            y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
        )
        self._flat = values.ndim == 1
        targets = values.reshape(len(values), -1)
        require_finite(targets, "y")
        return targets

    def _adopt(self, encoder: Encoder) -> None:
        self._flat = len(encoder.targets) == 1

    def _calibrate(self, truth: np.ndarray, held_out: np.ndarray) -> None:
        rmse = np.hypot.reduce(np.abs(truth - held_out)) / np.sqrt(len(truth))
        self._leave_one_out = {"rmse": rmse.tolist()}

    def _facts(self) -> dict[str, Any]:
        return {
            "target_names": self._target_names,
            "flat": self._flat,
            "leave_one_out": self._leave_one_out,
        }

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self._flat = facts["target_names"], facts["flat"]
        self._leave_one_out = facts["leave_one_out"]
