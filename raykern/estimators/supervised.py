"""What the multiscale regressor and classifier share: their options, and the fit."""

import os
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from raykern.columns.checks import as_columns
from raykern.columns.encoder import Targets
from raykern.columns.kinds import GUESS_COLUMNS, ColumnOptions
from raykern.columns.schema import Schema
from raykern.estimators.columns import Answers, Outputs, prediction_table
from raykern.estimators.inputs import array_rows, query_rows, record_columns, require_target
from raykern.estimators.out_of_core import Source, TemporaryFolder, is_out_of_core, tables_of
from raykern.estimators.saveable import Saveable
from raykern.estimators.seeds import draw_seed
from raykern.estimators.training import paired, target_columns
from raykern.files.frames import as_table, target_names
from raykern.files.paths import absolute
from raykern.files.writing import check_output, write_parquet
from raykern.kernels.base import Kernel
from raykern.multiscale import updating
from raykern.multiscale.hosted import HostedModel, fit_hosted
from raykern.multiscale.local import FitReport
from raykern.multiscale.plan import Plan
from raykern.multiscale.rows import ArrayRows, Rows
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.parallel.ray.datasets import is_dataset
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.importance import shuffling_shares
from raykern.tuning.options import Options


class Supervised(Saveable):
    _one_hot = False
    _importance: list[float] | None = None  # of each column
    _unexplained = 1.0  # see `FitReport.unexplained`; of the targets that the metric was learnt for
    n_centers: Any

    def __init__(
        self,
        kernel: Kernel | str = "auto",
        alpha: float | str = "auto",
        scaling: str | None = "auto",
        n_clusters: int | str = "auto",
        overlap: float | str = "auto",
        coarse: str | None = "kernel",
        n_centers: int | str = "auto",
        centers: str = "kmeans",
        backend: str = "auto",
        n_workers: int | None = None,
        device: str = "cpu",
        random_state: Any = None,
        *,
        checkpoint: str | os.PathLike | None = None,
    ):
        self.kernel = kernel
        self.alpha = alpha
        self.scaling = scaling
        self.n_clusters = n_clusters
        self.overlap = overlap
        self.coarse = coarse
        self.n_centers = n_centers
        self.centers = centers
        self.backend = backend
        self.n_workers = n_workers
        self.device = device
        self.random_state = random_state
        self.checkpoint = checkpoint

    def fit(self, X: Any, y: Any) -> Self:
        """Fit rows X (n, d) to y. If it fails, an earlier fit stands as it was.

        X is an array of numbers, or a pandas or Arrow table, which may hold categories, booleans,
        dates and gaps. With a table, y may be a column's name. It must be when X is a Ray Dataset,
        or the path or URI of Parquet files, which only the workers read in full.
        """
        return self._fit_or_keep(X, y)

    def refit(self, y: Any) -> Self:
        """Fit new targets for the same rows, with the same kernel, ridge and clusters."""
        return self._all_or_nothing(lambda draft: draft._refit(y))

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Add rows to the clusters that cover them, and split any that has doubled in size.

        The scaling, kernel, ridge and coarse level stay those of the first fit.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        return self._all_or_nothing(lambda draft: draft._extend(X, y))

    def predict_parquet(self, X: Any, out: str | os.PathLike, *, keep: Sequence[str] = ()) -> None:
        """Predict a Ray Dataset, or Parquet files, into one Parquet file, a piece at a time.

        Rows stay in order. `keep` names input columns to copy beside `prediction`.
        """
        check_is_fitted(self)
        if not is_out_of_core(X):
            raise ValueError("X must be a Ray Dataset, or the path or URI of Parquet files.")
        check_output(os.fspath(out), [] if is_dataset(X) else [X], [".parquet"])
        write_parquet(
            (prediction_table(self, table, keep, Outputs()) for table in tables_of(X)), out
        )

    def _fit(self, X: Any, y: Any, choices: ColumnOptions = GUESS_COLUMNS) -> None:
        backend, scratch = Backend(self.backend, self.n_workers, self.device), None
        checkpoint = None if self.checkpoint is None else Checkpoint(absolute(self.checkpoint))
        options = self._options(checkpoint)
        require_target(self, y)
        rows: Rows
        with ExitStack() as stack:
            if is_out_of_core(X):
                if checkpoint is None:
                    scratch = TemporaryFolder()
                    checkpoint = Checkpoint(scratch.path)
                source = Source(X, y, choices, checkpoint)
                workers = backend.open_pool(options.cluster_count(*source.shape))
                rows = self._scan(source, options, stack.enter_context(closing(workers)))
            else:
                rows = self._arrays(X, y, choices)
            options = self._on_coordinates(options)
            resident, reports = fit_hosted(rows, options, backend, checkpoint)
        resident.scratch = scratch
        self._keep_fit(resident, reports)
        widths = self._schema.widths if self._schema else [1] * self.n_features_in_
        self._importance = shuffling_shares(
            resident.ensemble.predict, rows.sample(options)[0], widths
        )

    def _keep_fit(self, resident: HostedModel, reports: list[FitReport]) -> None:
        self._residents = {"model": resident}
        self._calibrate(probes := FitReport.joined(reports))
        self._unexplained = probes.unexplained

    def _refit(self, y: Any) -> None:
        resident, targets = self._with_factors("refit"), self._encode(y)
        if len(targets) != resident.model.n_rows:
            raise ValueError(
                f"The model has {resident.model.n_rows} rows and y has {len(targets)}."
            )
        self._target_names, self._importance = target_names(y), None
        heir, reports = resident.updated(partial(updating.refit, targets=targets))
        self._residents = {"model": heir}
        probes = FitReport.joined(reports)
        if self._plan.scaling.is_learnt and probes.unexplained > 4 * self._unexplained + 0.01:
            warnings.warn(
                "The new targets fit far worse than those that the metric was learnt for, and may "
                "depend on other columns. Fit again, or fit with scaling='standard' before refit.",
                stacklevel=5,
            )
        self._calibrate(probes)

    def _extend(self, X: Any, y: Any) -> None:
        if self._schema is not None and (table := as_table(X)) is not None:
            X, y, _ = paired(table, y, self._one_hot)
        rows, targets = query_rows(self, X), self._encode_more(y)
        targets = as_columns(targets, "y", len(rows))
        heir, _ = self._residents["model"].updated(
            partial(updating.extend, X=rows, targets=targets)
        )
        self._residents = {"model": heir}

    def _with_factors(self, purpose: str) -> HostedModel:
        check_is_fitted(self)
        if not self._plan.size_limit:
            raise ValueError(f"{purpose} needs a fit on all the rows, with no regularizer.")
        return self._residents["model"]

    def _options(self, checkpoint: Checkpoint | None) -> Options:
        seed = draw_seed(self.random_state)
        earlier = (checkpoint and checkpoint.record() or {}).get("options")
        if earlier and self.random_state is None:
            seed = earlier["seed"]
        given = {k: v for k, v in self.get_params(deep=False).items() if hasattr(Options, k)}
        return Options(**given, seed=seed, one_hot=self._one_hot)

    def _on_coordinates(self, options: Options) -> Options:
        """A length scale for each column goes to each of that column's coordinates."""
        if self._schema is None or isinstance(options.kernel, str):
            return options
        widths = self._schema.widths

        def widened(term: Any) -> Any:
            if not term.is_stationary or np.ndim(term.length_scale) == 0:
                return term
            return term.with_length(np.repeat(term.column_lengths(len(widths)), widths))

        return replace(options, kernel=options.kernel.combine(widened))

    def _arrays(self, X: Any, y: Any, choices: ColumnOptions) -> ArrayRows:
        table = as_table(X)
        if table is None:
            rows, self._schema = array_rows(self, X, reset=True), None
            self._target_names = target_names(y)
            return ArrayRows(rows, as_columns(self._encode(y), "y", len(rows)))
        names = choices.columns(table, target_columns(table, y))
        table, y, self._target_names = paired(table, y, self._one_hot)
        targets, ids = self._encode(y), np.arange(len(table))
        self._schema = Schema.fitted(table, choices.kinds(table, names), targets)
        record_columns(self, names, table.named)
        # To interpolate, a training row must be where a query for it will be.
        return ArrayRows(self._schema(table.select(names), ids if self.alpha else None), targets)

    def _scan(self, source: Source, options: Options, pool: Pool) -> Rows:
        rows = source.scan(options, pool)
        record_columns(self, source.features, named=True)
        self._schema, self._target_names = rows.encoder.schema, source.targets
        self._adopt(rows.encoder.targets)
        return rows

    def _checked(self, X: Any) -> Iterator[np.ndarray]:
        """X's rows, whole or a piece at a time."""
        check_is_fitted(self)
        return (query_rows(self, part) for part in (tables_of(X) if is_out_of_core(X) else [X]))

    def _ask(self, X: Any, outputs: Outputs) -> Answers:
        pieces = [self._answers(rows, outputs) for rows in self._checked(X)]
        return {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}

    @abstractmethod
    def _answers(self, rows: np.ndarray, outputs: Outputs) -> Answers:
        """What the library, the command and the server return for rows that are checked."""

    @abstractmethod
    def _adopt(self, targets: Targets) -> None:
        """Note what `_encode` would have, for targets that only the workers see."""

    @abstractmethod
    def _encode(self, y: Any) -> np.ndarray:
        """The (n, t) float targets, after noting what turns scores back into predictions."""

    @abstractmethod
    def _encode_more(self, y: Any) -> np.ndarray:
        """As `_encode`, for targets of the kind that was fitted."""

    @abstractmethod
    def _calibrate(self, probes: FitReport) -> None:
        """Learn from some rows' leave-one-out errors."""

    def _facts(self) -> dict[str, Any]:
        return {
            "target_names": self._target_names,
            "leave_one_out": self._leave_one_out,
            "importance": self._importance,
            "unexplained": self._unexplained,
        }

    def _restore(self, facts: dict[str, Any]) -> None:
        self._target_names, self._leave_one_out = facts["target_names"], facts["leave_one_out"]
        self._importance, self._unexplained = facts.get("importance"), facts.get("unexplained", 1.0)

    @property
    def _plan(self) -> Plan:
        check_is_fitted(self)
        return self._residents["model"].model.plan

    @property
    def kernel_(self) -> Kernel:
        """The kernel in use, on the scaled rows."""
        return self._plan.kernel

    @property
    def alpha_(self) -> float:
        return self._plan.local.alpha

    @property
    def scaling_(self) -> str | None:
        return self._plan.scaling.name

    @property
    def n_clusters_(self) -> int:
        return self._plan.router.n_clusters

    @property
    def overlap_(self) -> float:
        return self._plan.overlap
