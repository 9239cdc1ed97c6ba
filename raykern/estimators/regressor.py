"""Multiscale kernel regression."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array

from raykern.columns.checks import require_finite
from raykern.columns.encoder import Targets
from raykern.estimators.columns import Answers, Outputs
from raykern.estimators.inputs import numbers_only
from raykern.estimators.supervised import Supervised
from raykern.multiscale.local import FitReport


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
        How many centres the coarse kernel has, and the method of `select_centers` that
        chooses them and the clusters'.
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

    _flat: bool  # whether y was a vector

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predictions, (n,) or (n, t) as y was.

        With `return_std`, also the standard deviation of a new observation about each, noise
        included, scaled so that ± 1.96 of it covers 95% of the leave-one-out errors.
        """
        answers = self._ask(X, Outputs(std=bool(return_std)))
        return (answers["predictions"], answers["std"]) if return_std else answers["predictions"]

    def gradient(self, X: Any) -> np.ndarray:
        """The derivatives of `predict` in X's own units: (n, d), or (n, t, d) for t targets.

        They are NaN for a table's categories and dates.
        """
        parts = [self._residents["model"].ensemble.gradient(rows) for rows in self._checked(X)]
        gradients = np.concatenate(parts)
        return self._shaped(self._schema.column_gradients(gradients) if self._schema else gradients)

    def error_bound(self, X: Any, norm: Any = None) -> np.ndarray:
        """The largest |f(x) − predict(x)| for noise-free targets of an f of this kernel norm.

        The norm is that of `kernel_` on the scaled rows: one number, or one for each target. The
        default is the norm that the nearby rows show. That is a lower estimate of the true norm,
        so with the default the bound can be exceeded.
        """
        ensemble = self._with_factors("error_bound").ensemble
        if norm is not None:
            norm = np.asarray(norm, dtype=float)
            if norm.shape not in ((), ensemble.model.coarse.offset.shape) or not np.all(norm >= 0):
                raise ValueError("norm must be a number of at least 0, or one for each target.")
        return self._shaped(
            np.concatenate([ensemble.error_bound(r, norm) for r in self._checked(X)])
        )

    def _answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        if not outputs.std:
            return {"predictions": self._shaped(self._apply("model", rows))}
        both = self._with_factors("std").ensemble.predict_with_std(rows)
        return {
            "predictions": self._shaped(both[:, 0]),
            "std": self._shaped(both[:, 1] * self._std_scale),
        }

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self._flat else values

    def _encode_more(self, y: Any) -> np.ndarray:
        flat, targets = self._flat, self._encode(y)
        self._flat, fitted = flat, len(self._std_scale)
        if targets.shape[1] != fitted:
            raise ValueError(f"y has {targets.shape[1]} columns, and the model has {fitted}.")
        return targets

    def _encode(self, y: Any) -> np.ndarray:
        with numbers_only("If y holds labels, use MultiscaleClassifier."):
            values = check_array(
                y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name="y"
            )
        self._flat = values.ndim == 1
        targets = values.reshape(len(values), -1)
        require_finite(targets, "y")
        return targets

    def _adopt(self, targets: Targets) -> None:
        self._flat = len(targets.names) == 1

    def _calibrate(self, probes: FitReport) -> None:
        errors = np.abs(probes.probe_errors)
        self._leave_one_out = {"rmse": (np.hypot.reduce(errors) / np.sqrt(len(errors))).tolist()}
        ratios = [e[s > 0] / s[s > 0] for e, s in zip(errors.T, probes.probe_stds.T)]
        self._std_scale = [
            float(np.quantile(r, 0.95)) / 1.96 if len(r) >= 40 else 1.0 for r in ratios
        ]

    def _facts(self) -> dict[str, Any]:
        return {**super()._facts(), "flat": self._flat, "std_scale": self._std_scale}

    def _restore(self, facts: dict[str, Any]) -> None:
        super()._restore(facts)
        self._flat, self._std_scale = facts["flat"], facts["std_scale"]
