"""`raykern predict` and `raykern evaluate`."""

from typing import Annotated

from typer import Option

from raykern.cli import options as shared


def predict(
    model: shared.ModelFolder,
    data: shared.Data,
    out: shared.OutFile = None,
    probabilities: Annotated[
        bool, Option("--probabilities", help="Add a column for each class.")
    ] = False,
    std: Annotated[bool, Option("--std", help="Add each prediction's standard deviation.")] = False,
    keep: shared.Keep = None,
    features: shared.Features = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    device: shared.Device = "cpu",
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    date_order: shared.DateOrder = None,
    sheet: shared.Sheet = None,
) -> None:
    """Predict each row of a table, in order."""
    import raykern
    from raykern.cli.data import note_unfamiliar, read
    from raykern.cli.terminal import progress_bar
    from raykern.estimators.columns import Outputs, prediction_table, require_outputs
    from raykern.estimators.inputs import fitted_targets
    from raykern.estimators.out_of_core import tables_of
    from raykern.files.paths import suffix
    from raykern.files.reading import is_folder
    from raykern.files.table import ReadOptions
    from raykern.files.writing import check_output, write_parquet, write_table

    check_output(out, [data])
    kept, chosen = shared.names(keep), shared.names(features)
    outputs = Outputs(probabilities, std)
    with raykern.load(model, backend, n_workers=n_workers, device=device) as estimator:
        require_outputs(estimator, outputs)
        if is_folder(data) and out is not None and suffix(out) == ".parquet" and not chosen:
            with progress_bar():
                pieces = tables_of(data)
                write_parquet((prediction_table(estimator, t, kept, outputs) for t in pieces), out)
            return
        options = ReadOptions(encoding, delimiter, decimal, date_order, sheet)
        table = read(
            data, options, chosen, kept + fitted_targets(estimator), targets_required=False
        )
        with progress_bar():
            answers = prediction_table(estimator, table, kept, outputs)
        note_unfamiliar(estimator, table)
    write_table(answers, out)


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
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    date_order: shared.DateOrder = None,
    sheet: shared.Sheet = None,
) -> None:
    """Score a model on a table that holds the true values."""
    import raykern
    from raykern.cli import plots, scores
    from raykern.cli.data import labelled, note_unfamiliar, read
    from raykern.cli.terminal import progress_bar, show
    from raykern.estimators.columns import Outputs, answers_of
    from raykern.estimators.inputs import table_rows
    from raykern.files.table import ReadOptions

    plots.check_plot(plot, [data])
    with raykern.load(model, backend, n_workers=n_workers, device=device) as estimator:
        if not hasattr(estimator, "predict"):
            raise ValueError(f"A {type(estimator).__name__} has no true values to be scored on.")
        targets = target or estimator._target_names
        if not targets:
            raise ValueError("The model does not know its target's name. Give --target.")
        options = ReadOptions(encoding, delimiter, decimal, date_order, sheet)
        table = read(data, options, shared.names(features), targets)
        task = "classification" if hasattr(estimator, "classes_") else "regression"
        table, truth = labelled(table, targets, task)
        X = table_rows(estimator, table, targets)
        note_unfamiliar(estimator, table)
        with progress_bar():
            answers = answers_of(estimator, X, Outputs(probabilities=task == "classification"))
    if task == "classification":
        chances, classes = answers["probabilities"], estimator.classes_
        truth = scores.class_positions(truth, classes)
        show({"rows": len(table), **scores.of_classes(truth, chances)})
        if plot is not None:
            plots.plot_confusion(plot, truth, chances.argmax(axis=1), classes)
    else:
        show({"rows": len(table), **scores.of_numbers(truth, answers["predictions"], targets)})
        if plot is not None:
            plots.plot_predictions(plot, truth, answers["predictions"], targets)
