"""`raykern predict` and `raykern evaluate`."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from raykern.cli import options as shared

if TYPE_CHECKING:  # they are slow to import
    import pyarrow as pa

    from raykern.files.table import Table
    from raykern.models.model import Outputs
    from raykern.models.predictor import Predictor


@shared.reads_files
def predict(
    model: shared.ModelFolder,
    data: shared.Data,
    out: Annotated[
        str | None,
        Option(help="Write this file, not CSV on standard output. NAME/ is a folder of Parquet."),
    ] = None,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Add a column for each class.")
    ] = False,
    std: Annotated[bool, Option("--std", help="Add each prediction's standard deviation.")] = False,
    noise: Annotated[
        bool, Option(help="Whether --std is that of a new observation, or of the function alone.")
    ] = True,
    quantiles: Annotated[
        list[str] | None, Option(help="Add these quantiles, with commas: 0.05,0.5,0.95.")
    ] = None,
    above: Annotated[
        float | None, Option(help="Add the probability that the target exceeds this value.")
    ] = None,
    n_samples: Annotated[int, Option(help="Add this many joint draws of the function.")] = 0,
    random_state: shared.Seed = 0,
    keep: shared.Keep = None,
    features: shared.Features = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    device: shared.Device = "cpu",
    reading: Any = None,
) -> None:
    """Predict each row of a table, in order."""
    from raykern.cli.data import note_spare_columns, note_unfamiliar, read
    from raykern.columns.checks import checked_levels, checked_numbers, draw_seed, require_option
    from raykern.files.paths import suffix
    from raykern.files.reading import is_folder
    from raykern.files.result_folders import names_folder
    from raykern.files.writing import check_output, write_table
    from raykern.models.batches import write_predictions
    from raykern.models.model import Outputs
    from raykern.parallel.progress_bars import progress_bar

    check_output(out, [data], folder=True)
    kept, chosen = shared.names(keep), shared.names(features)
    require_option("--n-samples", n_samples, count_from=0)
    outputs = Outputs(probabilities, std, n_samples, draw_seed(random_state), noise=noise)
    if quantiles:
        outputs = replace(outputs, quantiles=checked_levels("--quantiles", shared.names(quantiles)))
    if above is not None:
        outputs = replace(outputs, above=float(checked_numbers("--above", above)))
    is_parted = out is not None and names_folder(out)
    is_plain = not (chosen or reading.na_values)
    if is_parted and not (is_plain and (is_folder(data) or suffix(data) == ".parquet")):
        raise ValueError(
            f"The folder {out} is for Parquet data, without --features or --na-values. Name a file."
        )
    with _opened(model, backend, n_workers, device) as fitted:
        fitted.require_outputs(outputs)
        if out and (is_parted or (is_folder(data) and suffix(out) == ".parquet" and is_plain)):
            with progress_bar():
                answer = partial(_piece_answers, kept, outputs)
                write_predictions(fitted, data, out, answer, reading.date_order)
            return
        table = read(data, reading, chosen, kept + fitted.spare_columns, False, fitted)
        with progress_bar():
            answers = fitted.prediction_table(table, kept, outputs)
        if not chosen:
            note_spare_columns(fitted, table, kept)
        note_unfamiliar(fitted, table, kept)
    write_table(answers, out)


@shared.reads_files
def evaluate(
    model: shared.ModelFolder,
    data: shared.Data,
    target: Annotated[
        list[str] | None, Option(help="The true values. By default, the column that was fitted.")
    ] = None,
    plot: shared.Plot = None,
    features: shared.Features = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    device: shared.Device = "cpu",
    reading: Any = None,
) -> None:
    """Score a model on a table that holds the true values."""
    import numpy as np

    from raykern.cli import plots, scores
    from raykern.cli.data import labelled, note_unfamiliar, read
    from raykern.cli.forecasts import Forecasts
    from raykern.cli.terminal import note, show
    from raykern.cli.training_rows import remark_on_training_rows
    from raykern.columns.targets import target_order
    from raykern.models.model import Outputs
    from raykern.parallel.progress_bars import progress_bar

    plots.check_plot(plot, [data])
    with _opened(model, backend, n_workers, device) as fitted:
        if not fitted.model.scores:
            raise ValueError(f"A {fitted.inputs.owner} has no true values to be scored on.")
        targets = target or fitted.target.names
        if not targets:
            raise ValueError("The model does not know its target's name. Give --target.")
        targets = np.array(targets)[target_order(targets, fitted.target.names)].tolist()
        table = read(data, reading, shared.names(features), targets, model=fitted)
        task = "regression" if fitted.classes is None else "classification"
        table, truth = labelled(table, targets, task, allow_missing=True)
        X = fitted.rows(table, targets)
        note_unfamiliar(fitted, table, targets)
        with progress_bar():
            wanted = Outputs(task == "classification", fitted.offers(Outputs(std=True)))
            answers = fitted.answers(X, wanted)
        remark = remark_on_training_rows(fitted, fitted.filled(X))
    if (classes := fitted.classes) is not None:
        truth, chances = scores.class_positions(truth, classes), answers["probabilities"]
        metrics = scores.of_classes(truth, chances)
    else:
        metrics = scores.of_numbers(truth, answers["predictions"], targets)
        if wanted.std:
            forecasts = Forecasts.of(fitted, answers, truth, targets)
            metrics |= forecasts.scores()
    show({"rows": len(table), **metrics})
    if remark:
        note(remark)
    if plot is not None:
        title = scores.in_a_line(metrics) + ", on training rows" * bool(remark)
        if classes is not None:
            plots.plot_confusion(plot, truth, chances.argmax(axis=1), classes, title)
        else:
            ranks = forecasts.ranks() if wanted.std else {}
            plots.plot_predictions(plot, truth, answers["predictions"], targets, title, ranks)


def _piece_answers(
    kept: list[str], outputs: "Outputs", model: "Predictor", piece: "Table", _: int
) -> "pa.Table":
    from raykern.cli.data import warn_of_unfamiliar

    answers = model.prediction_table(piece, kept, outputs)
    warn_of_unfamiliar(model, piece, kept)
    return answers


def _opened(
    model: str, backend: str, n_workers: int | None, device: str
) -> AbstractContextManager["Predictor"]:
    from raykern.models.fitted import closed_after
    from raykern.models.saving import Reader
    from raykern.parallel.backend import Backend
    from raykern.store.folder import read_folder

    where = Backend(backend, n_workers, device)
    return closed_after(read_folder(model, lambda saved: Reader(saved, where).predictor()))
