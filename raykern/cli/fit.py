"""`raykern fit`."""

import math
import time
from typing import Annotated, Any

from typer import Option

from raykern.cli import options as shared

PERIODIC = "--periodic takes COLUMN=PERIOD"
LEAST_SIDE = 8  # of an array that is taken for an image unasked; a smaller one is seldom a picture


@shared.reads_files
def fit(
    data: shared.Data,
    target: Annotated[list[str], Option(help="The column to predict. Repeat it for several.")],
    out: Annotated[str, Option(help="The model's folder or URI. A model there is replaced.")],
    features: shared.Features = None,
    ignore: shared.Ignore = None,
    categorical: shared.Categorical = None,
    sphere: Annotated[
        str | None, Option(help="The longitude's and the latitude's columns, in degrees: lon,lat.")
    ] = None,
    periodic: Annotated[
        list[str] | None,
        Option(help="A column and its period, as wind=360. Repeat it for several."),
    ] = None,
    image_shape: Annotated[
        str, Option(help="Of rows that are images, as 32,32,3; or none. auto reads an .npz's.")
    ] = "auto",
    groups: Annotated[
        str | None, Option(help="A column, such as the subject, whose rows belong together.")
    ] = None,
    stage: Annotated[
        list[str] | None,
        Option(help="Columns, with commas, for one model of a sum. Repeat it for each model."),
    ] = None,
    sample_weight: Annotated[
        str | None, Option(help="A column with each row's weight. Zero drops a row.")
    ] = None,
    class_weight: Annotated[
        list[str] | None, Option(help="The weight of a class; repeat it for each. Or: balanced.")
    ] = None,
    loss: Annotated[
        str, Option(help="squared; huber if some targets are wildly wrong; poisson for counts.")
    ] = "squared",
    effort: Annotated[
        str, Option(help="How much time to spend on accuracy: fast, default or best.")
    ] = "default",
    trees: Annotated[
        str, Option(help="Whether boosted trees may join the kernel: auto, true or false.")
    ] = "auto",
    task: Annotated[
        str, Option(help="regression or classification. auto goes by the target.")
    ] = "auto",
    kernel: Annotated[
        str, Option(help="auto, gaussian, matern12, matern32, matern52 or l1.")
    ] = "auto",
    alpha: Annotated[str, Option(help="How much to smooth. 0 passes through every row.")] = "auto",
    scaling: Annotated[
        str, Option(help="How to scale the columns: standard, erfinv or none. auto learns it.")
    ] = "auto",
    n_clusters: Annotated[str, Option(help="Into how many clusters to split the rows.")] = "auto",
    overlap: Annotated[
        str, Option(help="How many nearby rows a cluster borrows, as a share of its own.")
    ] = "auto",
    coarse: Annotated[
        str, Option(help="The model of the broad trend: kernel, polynomial or none.")
    ] = "kernel",
    n_centers: Annotated[
        str, Option(help="How many centres the broad trend's kernel has.")
    ] = "auto",
    centers: shared.Centers = "kmeans",
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    device: shared.Device = "cpu",
    checkpoint: Annotated[
        str | None, Option(help="A folder or URI for finished work; a killed fit resumes from it.")
    ] = None,
    random_state: shared.Seed = 0,
    reading: Any = None,
) -> None:
    """Fit a regressor or a classifier to a table, and save it."""
    import raykern
    from raykern.cli.data import feature_values, guess_task, labelled, read
    from raykern.cli.describe import describe
    from raykern.cli.terminal import note, show_groups
    from raykern.columns.cells import mostly_numbers
    from raykern.columns.checks import require_option
    from raykern.columns.groups import groups_in_column
    from raykern.columns.kinds import ColumnOptions
    from raykern.columns.weights import weights_in_column
    from raykern.files.parquet_pieces import list_pieces
    from raykern.files.paths import absolute, suffix, try_writing
    from raykern.files.reading import is_folder
    from raykern.gp.likelihoods import LIKELIHOODS
    from raykern.parallel.progress import report
    from raykern.parallel.progress_bars import progress_bar
    from raykern.store.checkpoint import MARKER
    from raykern.store.folder import read_folder, require_writable
    from raykern.tuning.effort import EFFORTS

    require_option("--task", task, ["auto", "regression", "classification"])
    require_option("--loss", loss, list(LIKELIHOODS))
    require_option("--effort", effort, list(EFFORTS))
    require_option("--trees", trees := trees.lower(), ["auto", "true", "false"])
    require_writable(out)
    if checkpoint is not None:
        try_writing(absolute(checkpoint), MARKER)
    named = map(shared.names, (features, ignore, categorical))
    globe, periods = shared.names([sphere or ""]), _pairs(shared.names(periodic), PERIODIC)
    selection = ColumnOptions(
        *named, date_order=reading.date_order, sphere=globe, periodic=list(periods.items())
    )
    aside = [name for name in (groups, sample_weight) if name is not None]
    if out_of_core := is_folder(data) and not reading.na_values:
        pieces = list_pieces(absolute(data))
        table, n_rows = pieces[0].read(), pieces[-1].stop
    else:
        table = read(data, reading, selection.features, [*target, *aside, *selection.ignore])
        n_rows = len(table)
    targets = list(dict.fromkeys(map(table.find, target)))
    columns = selection.columns(table, targets + aside)
    is_narrowed = aside or selection.ignore or selection.features
    if is_narrowed and not table.named and suffix(data) != ".npz":
        note(
            "The model takes its columns by position. To predict a file like this one, give "
            f"--features {','.join(columns[:40])}{',...' * (len(columns) > 40)}."
        )
    is_plain = not (stage or selection.categorical or selection.angled)
    shape = _image_shape(image_shape, table.row_shape if is_plain else (), len(columns))
    if shape and image_shape == "auto":
        note(f"Taking the rows for images of shape {shape}; --image-shape none overrides that.")
    if stage and (task == "classification" or not mostly_numbers(table.column(targets[0]))):
        raise ValueError("--stage sums regressors, so its target must be a quantity.")
    if stage:
        task = "regression"
    elif task == "auto":
        implied = "classification" if class_weight else "regression" * (loss != "squared")
        task = implied or guess_task(table, targets)
        if not implied:
            note(f"Fitting a {task}, as the target suggests; --task overrides that.")

    # These bring scikit-learn, for which a mistake in the arguments should not have to wait.
    from raykern.data.arguments import FitArguments
    from raykern.estimators.chain_fitting import fit_chain
    from raykern.estimators.fitting import fit_estimator
    from raykern.estimators.parameters import saved_parameters
    from raykern.models.fitted import closed_after
    from raykern.models.saving import save_fitted

    kind = raykern.MultiscaleRegressor if task == "regression" else raykern.MultiscaleClassifier
    model = kind(
        kernel=kernel,
        alpha=shared.value(alpha),
        scaling=shared.value(scaling),
        n_clusters=shared.value(n_clusters),
        overlap=shared.value(overlap),
        coarse=shared.value(coarse),
        n_centers=shared.value(n_centers),
        centers=centers,
        backend=shared.backend_for(backend, n_rows),
        n_workers=n_workers,
        device=device,
        random_state=random_state,
        checkpoint=checkpoint,
        effort=effort,
        trees=trees if trees == "auto" else trees == "true",
        sphere=None if stage else tuple(globe) or None,
        periodic=None if stage else periods or None,
        image_shape=shape,
        **_task_options(task, loss, class_weight),
    )
    start = time.perf_counter()
    if stage:
        model = _chain(model, stage, table.select(columns))
    with progress_bar():
        if out_of_core:
            arguments = FitArguments(data, targets, groups, sample_weight)
        else:
            table, y = labelled(table, targets, task, allow_missing=not stage)
            weights = None if sample_weight is None else weights_in_column(table, sample_weight)
            selection = selection.narrowed(table, columns)
            X = feature_values(table, columns, selection)
            numbers = None if groups is None else groups_in_column(table, groups)
            arguments = FitArguments(X, y, numbers, weights, targets)
            if not hasattr(X, "names"):  # an array, whose columns count from zero again
                selection = ColumnOptions()
        if stage:
            fitted = fit_chain(model, arguments, selection)[0]
        else:
            fitted = fit_estimator(model, arguments, selection)
        with closed_after(fitted):
            report("Saving")
            save_fitted(fitted, out, saved_parameters(model))
    show_groups(read_folder(out, describe))
    note(f"Fitted and saved to {out} in {time.perf_counter() - start:.1f} s.")


def _image_shape(text: str, row_shape: tuple[int, ...], n_columns: int) -> tuple[int, ...] | None:
    if text == "auto":
        is_image = len(row_shape) in (2, 3) and math.prod(row_shape) == n_columns
        fits = is_image and min(row_shape[:2]) >= LEAST_SIDE and max(row_shape[2:], default=1) <= 4
        return row_shape if fits else None
    if text.lower() == "none":
        return None
    if not all(side.strip().isdecimal() for side in text.split(",")):
        raise ValueError(f"--image-shape takes HEIGHT,WIDTH or HEIGHT,WIDTH,CHANNELS; got {text}.")
    return tuple(map(int, text.split(",")))


def _task_options(task: str, loss: str, class_weight: list[str] | None) -> dict[str, Any]:
    if task == "regression":
        if class_weight:
            raise ValueError("--class-weight is for classification. Use --sample-weight.")
        return {"loss": loss}
    if loss != "squared":
        raise ValueError("--loss is for regression.")
    if not class_weight or class_weight == ["balanced"]:
        return {"class_weight": "balanced" if class_weight else None}
    return {"class_weight": _pairs(class_weight, "--class-weight takes balanced, or LABEL=WEIGHT")}


def _pairs(texts: list[str], usage: str) -> dict[str, float]:
    try:
        return {name: float(number) for name, number in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise ValueError(f"{usage}; got {' '.join(texts)}.") from None


def _chain(model: Any, stages: list[str], inputs: Any) -> Any:
    """The model on each stage's columns. Those of a file without names go by position."""
    import raykern

    chosen = [inputs.find_all(shared.names([text])) for text in stages]
    if not inputs.named:
        chosen = [list(map(inputs.names.index, names)) for names in chosen]
    return raykern.Chain([(str(i), model, columns) for i, columns in enumerate(chosen, 1)])
