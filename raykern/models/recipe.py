"""How an estimator fits one kernel: its checked options, and where the work is done."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from raykern.calibration.report import Validation
from raykern.data.arguments import FitArguments
from raykern.data.dataset import Dataset
from raykern.data.embedding import Embedding
from raykern.data.inputs import Inputs
from raykern.data.parquet import ParquetSource
from raykern.data.sources import TemporaryFolder, is_out_of_core
from raykern.data.training import Reading, TrainingData, in_memory
from raykern.kernels.base import Kernel
from raykern.kernels.image_features import Convolution
from raykern.linalg.operators import require_dense_room
from raykern.models.model import KernelFit
from raykern.multiscale.center_fit import CenterOptions, fit_on_centers
from raykern.multiscale.hosted import fit_hosted
from raykern.multiscale.plan import sample_rows
from raykern.parallel.backend import Backend
from raykern.parallel.pool import Pool
from raykern.store.checkpoint import Checkpoint
from raykern.tuning.choosing import TuningResult
from raykern.tuning.options import WIDE, Options


@dataclass(frozen=True)
class Recipe:
    options: Options
    backend: Backend
    checkpoint: Checkpoint | None = None
    centers: CenterOptions | None = None  # for a single level
    is_seeded: bool = True  # whether the user gave the seed
    is_clone: bool = False  # one of several fits that were given the same checkpoint
    scratch: TemporaryFolder | None = None  # the checkpoint, where the user gave none

    @contextmanager
    def reading(
        self, arguments: FitArguments, reading: Reading
    ) -> Iterator[tuple[TrainingData, "Recipe"]]:
        """The data, and the recipe with a checkpoint if the data need one. Workers that read files
        stay for the length of the block."""
        if not is_out_of_core(arguments.X):
            with ExitStack() as stack:
                pool = None
                if reading.learn_images and self.backend.uses_ray():
                    count = self.options.cluster_count(len(arguments.X), WIDE)
                    pool = stack.enter_context(closing(self.backend.open_pool(count)))
                yield in_memory(arguments, reading, pool=pool), self
            return
        scratch, checkpoint = None, self.checkpoint
        if checkpoint is None:
            checkpoint = Checkpoint((scratch := TemporaryFolder()).path)
        recipe = replace(self, checkpoint=checkpoint, is_clone=False, scratch=scratch)._resumed()
        source = ParquetSource(arguments, reading, checkpoint)
        n_tasks = Options().cluster_count if self.centers else recipe.options.cluster_count
        with closing(self.backend.open_pool(n_tasks(*source.shape))) as pool:
            yield source.scan(sample_rows(*source.shape, recipe.options), pool), recipe

    def for_data(self, data: TrainingData) -> "Recipe":
        """For these coordinates and weights."""
        recipe, options, inputs = self, self.options, data.inputs
        if self.checkpoint is not None and self.is_clone:
            identity = options.to_json() | ({} if self.is_seeded else {"seed": None})
            checkpoint = self.checkpoint.within(data.dataset.resident.fingerprint(), identity)
            recipe = replace(self, checkpoint=checkpoint)
        if isinstance(inputs.embedding, Convolution) and options.scaling == "auto":
            options = replace(options, scaling=None)  # its coordinates are a metric already
        if isinstance(inputs.embedding, Embedding) and callable(options.kernel):
            warnings.warn(
                f"X is sparse and has {inputs.count:,} columns, so the kernel is applied to "
                f"{data.dataset.shape[1]} coordinates that are learnt from them, not to the "
                "columns.",
                stacklevel=4,
            )
        alpha = options.alpha if options.alpha == "auto" else options.alpha / data.weighing.unit
        options = replace(options, kernel=on_coordinates(options.kernel, inputs), alpha=alpha)
        return replace(recipe, options=options)._resumed()

    def _resumed(self) -> "Recipe":
        """Without a `random_state`, the seed is that of the fit that began the checkpoint."""
        earlier = (self.checkpoint and self.checkpoint.record() or {}).get("options")
        if not earlier or self.is_seeded:
            return self
        return replace(self, options=replace(self.options, seed=earlier["seed"]))

    def fit(
        self, dataset: Dataset, tuning: TuningResult | None = None, pool: Pool | None = None
    ) -> tuple[KernelFit, Validation]:
        """One kernel for all the targets. The other arguments are those of `fit_hosted`."""
        if (centers := self.centers) is not None:
            require_dense_room(count := min(centers.count or dataset.shape[0], dataset.shape[0]))
            if count < dataset.shape[0] or centers.regularizer is not None:  # or it is one cluster
                model, probes = fit_on_centers(dataset, self.options, centers, self.backend)
                return model, Validation("rows", probes, probes.unexplained)
        hosted, fit = fit_hosted(dataset, self.options, self.backend, self.checkpoint, tuning, pool)
        hosted.scratch = self.scratch
        return hosted, fit.validation()


def on_coordinates(kernel: Kernel | str, inputs: Inputs) -> Kernel | str:
    """A kernel's length scale for each column goes to each of that column's coordinates."""
    if (schema := inputs.schema) is None or isinstance(kernel, str):
        return kernel

    def widened(term: Any) -> Kernel:
        size = np.size(term.length_scale) if term.is_stationary else 1
        if size == 1 or size == sum(schema.widths) != inputs.count:  # as a fit's `kernel_` has
            return term
        return term.with_length(np.repeat(term.column_lengths(inputs.count), schema.widths))

    return kernel.combine(widened)
