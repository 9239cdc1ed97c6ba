"""A fitted regressor or classifier."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from raykern.calibration.report import FitReport
from raykern.columns.targets import target_order
from raykern.columns.weights import Weighing
from raykern.estimators.handles.given import Given
from raykern.estimators.handles.handle import Answers, Handle, Outputs
from raykern.estimators.handles.targets import Classes, Numbers
from raykern.files.frames import as_table, target_names
from raykern.kernels.ranges import Ranges
from raykern.kernels.spectra import has_spectrum
from raykern.multiscale import updating
from raykern.multiscale.hosted import HostedModel, tuned_of, warn_of_jitter
from raykern.multiscale.rows import ArrayRows
from raykern.tuning.importance import MOST_COLUMNS
from raykern.tuning.options import Options


@dataclass(frozen=True)
class Predictor(Handle):
    target: Any  # Numbers or Classes
    leave_one_out: dict[str, Any]
    unexplained: float  # see `FitReport`; of the targets that the metric was learnt for
    weighing: Weighing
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

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        is_flat = self.classes is not None or self.target.flat
        return () if is_flat else (len(self.target.calibrations),)

    @property
    def ranges(self) -> list[Ranges]:
        return [own] if (own := self.tuned.scaling.ranges) and not self.inputs.embedding else []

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

    def gradient_at(self, rows: np.ndarray) -> np.ndarray:
        self._require_own_columns("gradient")
        found, schema = self.model.gradient(rows), self.inputs.schema
        return self.target.shaped(schema.column_gradients(found) if schema else found)

    def error_bound_at(self, rows: np.ndarray, norm: Any) -> np.ndarray:
        ensemble = self._with_factors("error_bound").ensemble
        return self.target.shaped(
            ensemble.error_bound(rows, checked_norm(norm, ensemble.model.n_targets))
        )

    def importances(self) -> np.ndarray:
        if self.importance is None:
            raise AttributeError(
                f"feature_importances_ is measured by fit, on up to {MOST_COLUMNS} columns, and "
                "refit drops it. Use sklearn.inspection.permutation_importance."
            )
        return np.array(self.importance)

    def refitted(self, y: Any, names: list[str] | None = None) -> "Predictor":
        self._require_own_columns("refit")
        if self.weighing.by_class is not None:
            raise ValueError("New labels would change the rows' class weights. Use fit, not refit.")
        old, (target, targets) = self._with_factors("refit"), self.target.of(y)
        if len(targets) != old.model.n_rows:
            raise ValueError(
                f"The model has {old.model.n_rows} rows and y has {len(targets)}. Leave out any "
                "that the fit dropped, for want of a target or a weight."
            )
        new, fit = old.updated(partial(updating.refit, targets=targets))
        probes = FitReport.joined(fit.reports)
        if old.model.plan.scaling.is_learnt and probes.unexplained > 4 * self.unexplained + 0.01:
            warnings.warn(
                "The new targets fit far worse than those that the metric was learnt for, and may "
                "depend on other columns. Fit again, or fit with scaling='standard' before refit.",
                stacklevel=3,
            )
        if self.leave_one_out.get("held_out") == "groups":
            warnings.warn(
                "The fit held out groups of rows, but refit holds out single rows, so its scores "
                "and uncertainty are too hopeful for new groups. For those, fit again.",
                stacklevel=3,
            )
        names = names or target_names(y)
        target, scores = target.calibrated(probes, "rows", self.tuned.scaling, names)
        return Predictor(
            self.inputs, {"model": new}, names, target, scores, self.unexplained, self.weighing
        )

    def extended(self, given: Given) -> "Predictor":
        return self.with_rows(added_rows(self, given, self.target.encode, gaps=False))

    def with_rows(self, rows: ArrayRows) -> "Predictor":
        """Their weights are the user's."""
        if not len(rows.X):
            return self
        rows = replace(rows, weights=self.weighing(rows.weights, rows.targets))
        new, fit = self.model.updated(partial(updating.extend, rows=rows))
        warn_of_jitter(fit)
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
            "alpha_": self.weighing.users_alpha(alpha),
            "scaling_": tuned.scaling.name,
            "n_clusters_": n_clusters,
            "overlap_": overlap,
            "validation_": self.target.shown(self.leave_one_out),
        } | self.target.attributes()

    def facts(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("leave_one_out", "importance", "unexplained")}
        return own | self.target.facts() | self.weighing.facts()

    @staticmethod
    def fields_from(facts: dict[str, Any]) -> dict[str, Any]:
        return {
            "target": (Classes if "classes" in facts else Numbers).from_facts(facts),
            "leave_one_out": facts["leave_one_out"],
            "unexplained": facts.get("unexplained", 1.0),
            "weighing": Weighing.from_facts(facts),
            "importance": facts.get("importance"),
        }

    def _with_factors(self, purpose: str) -> HostedModel:
        if not isinstance(self.model, HostedModel):
            raise ValueError(f"{purpose} needs a fit on all the rows, with no regularizer.")
        return self.model

    def _require_own_columns(self, purpose: str) -> None:
        if self.inputs.embedding is not None:
            raise ValueError(
                f"{purpose} is not offered for wide sparse rows: the model works on coordinates "
                "that were learnt from the columns and the first targets."
            )


def checked_norm(norm: Any, n_targets: int) -> np.ndarray | None:
    if norm is None:
        return None
    norm = np.asarray(norm, dtype=float)
    if norm.shape not in ((), (n_targets,)) or not np.all(norm >= 0):
        raise ValueError("norm must be a number of at least 0, or one for each target.")
    return np.broadcast_to(norm, n_targets)


def added_rows(
    handle: Handle, given: Given, encode: Callable[[Any], np.ndarray], gaps: bool
) -> ArrayRows:
    """The arguments of `partial_fit` in a model's coordinates, with the user's weights."""
    table = as_table(given.X) if handle.inputs.schema is not None else None
    kept = given.kept(table, handle.classes is not None, gaps)
    aside = [given.weights] if isinstance(given.weights, str) else []
    X = handle.inputs.rows(kept.X, handle.spare_columns, aside)
    targets = encode(kept.y)[:, target_order(kept.target_names, handle.target_names)]
    return ArrayRows(kept.chosen(X), kept.chosen(targets), None, kept.weights)
