"""A fitted regressor or classifier."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from raykern.columns.checks import as_columns, draw_seed, require_option
from raykern.columns.encoder import labels_from_json
from raykern.columns.targets import paired
from raykern.estimators.handles.batches import ask, by_piece
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.targets import Classes, Numbers
from raykern.files.frames import as_table, target_names
from raykern.files.table import Table, row_number
from raykern.kernels.spectra import has_spectrum
from raykern.multiscale import updating
from raykern.multiscale.hosted import HostedModel, tuned_of
from raykern.multiscale.local import FitReport
from raykern.tuning.importance import MOST_COLUMNS
from raykern.tuning.options import Options


@dataclass(frozen=True)
class Predictor(Handle):
    target: Any  # Numbers or Classes
    leave_one_out: dict[str, Any]
    unexplained: float  # see `FitReport`; of the targets that the metric was learnt for
    importance: list[float] | None = None  # of each column

    @property
    def model(self) -> Any:
        return self.models["model"]

    @property
    def classes(self) -> np.ndarray | None:
        return self.target.labels if isinstance(self.target, Classes) else None

    @property
    def spare_columns(self) -> list[str]:
        return self.target_names or []

    @property
    def tuned(self) -> Any:
        return tuned_of(self.model)

    def rows(self, X: Any, aside: Sequence[str] = ()) -> np.ndarray:
        rows = super().rows(X, aside)
        self.inputs.warn_of_far_cells(
            rows, self.tuned.scaling.ranges, X.where if isinstance(X, Table) else row_number
        )
        return rows

    def require_outputs(self, outputs: Outputs) -> None:
        if self.classes is not None:
            return super().require_outputs(replace(outputs, probabilities=False))
        super().require_outputs(replace(outputs, std=False, n_samples=0))
        if outputs.std:
            self._with_factors("std")
        if outputs.n_samples:
            self._with_factors("A joint draw")
            if not has_spectrum(self.tuned.kernel):
                raise ValueError(
                    f"Joint draws need the kernel's spectrum, and that of {self.tuned.kernel!r} is "
                    "not known. Use Gaussian, Matern, or their sums and products."
                )

    def answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        self.require_outputs(outputs)
        return self.target.answers(self.model, rows, outputs)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        answers = ask(self, X, std=bool(return_std))
        return (answers["predictions"], answers["std"]) if return_std else answers["predictions"]

    def sample_y(self, X: Any, n_samples: int, random_state: Any) -> np.ndarray:
        require_option("n_samples", n_samples, count_from=1)
        return ask(self, X, n_samples=n_samples, seed=draw_seed(random_state))["samples"]

    def gradient(self, X: Any) -> np.ndarray:
        found = np.concatenate(by_piece(self, X, lambda own, rows: own.model.gradient(rows)))
        schema = self.inputs.schema
        return self.target.shaped(schema.column_gradients(found) if schema else found)

    def error_bound(self, X: Any, norm: Any) -> np.ndarray:
        ensemble = self._with_factors("error_bound").ensemble
        if norm is not None:
            norm = np.asarray(norm, dtype=float)
            if norm.shape not in ((), (ensemble.model.n_targets,)) or not np.all(norm >= 0):
                raise ValueError("norm must be a number of at least 0, or one for each target.")
        bounds = by_piece(self, X, lambda own, rows: own.model.ensemble.error_bound(rows, norm))
        return self.target.shaped(np.concatenate(bounds))

    def importances(self) -> np.ndarray:
        if self.importance is None:
            raise AttributeError(
                f"feature_importances_ is measured by fit, on up to {MOST_COLUMNS} columns, and "
                "refit drops it. Use sklearn.inspection.permutation_importance."
            )
        return np.array(self.importance)

    def refitted(self, y: Any) -> "Predictor":
        old, (target, targets) = self._with_factors("refit"), self.target.of(y)
        if len(targets) != old.model.n_rows:
            raise ValueError(f"The model has {old.model.n_rows} rows and y has {len(targets)}.")
        new, fit = old.updated(partial(updating.refit, targets=targets))
        probes = FitReport.joined(fit.reports)
        if old.model.plan.scaling.is_learnt and probes.unexplained > 4 * self.unexplained + 0.01:
            warnings.warn(
                "The new targets fit far worse than those that the metric was learnt for, and may "
                "depend on other columns. Fit again, or fit with scaling='standard' before refit.",
                stacklevel=3,
            )
        target, scores = target.calibrated(probes, "rows", self.tuned.scaling, target_names(y))
        return Predictor(
            self.inputs, {"model": new}, target_names(y), target, scores, self.unexplained
        )

    def extended(self, X: Any, y: Any) -> "Predictor":
        if self.inputs.schema is not None and (table := as_table(X)) is not None:
            X, y, _ = paired(table, y, self.classes is not None)
        rows = super().rows(X)
        targets = as_columns(self.target.encode(y), "y", len(rows))
        new, _ = self.model.updated(partial(updating.extend, X=rows, targets=targets))
        return replace(self, models={"model": new})

    def attributes(self) -> dict[str, Any]:
        tuned = self.tuned
        if isinstance(self.model, HostedModel):
            alpha, n_clusters, overlap = tuned.local.alpha, tuned.router.n_clusters, tuned.overlap
        else:  # the last two mean nothing for centres, but were released
            alpha = self.model.alpha
            n_clusters = 1
            overlap = Options().halo_share(len(tuned.scaling.shift))
        return {
            "kernel_": getattr(tuned.kernel, "function", tuned.kernel),
            "alpha_": alpha,
            "scaling_": tuned.scaling.name,
            "n_clusters_": n_clusters,
            "overlap_": overlap,
            "validation_": self.target.shown(self.leave_one_out),
        } | ({} if self.classes is None else {"classes_": self.classes})

    def facts(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("leave_one_out", "importance", "unexplained")}
        return own | self.target.facts()

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        return {
            "target": Classes(
                labels_from_json(facts["classes"]), facts["temperature"], facts["knee"]
            )
            if "classes" in facts
            else Numbers.from_facts(facts),
            "leave_one_out": facts["leave_one_out"],
            "unexplained": facts.get("unexplained", 1.0),
            "importance": facts.get("importance"),
        }

    def _with_factors(self, purpose: str) -> HostedModel:
        if not isinstance(self.model, HostedModel):
            raise ValueError(f"{purpose} needs a fit on all the rows, with no regularizer.")
        return self.model
