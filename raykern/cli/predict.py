"""`raykern predict` and `raykern evaluate`."""

from typing import Annotated, Any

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
) -> None:
    """Predict each row of a table, in order."""
    import raykern
    from raykern.cli.data import read
    from raykern.cli.terminal import progress_bar
    from raykern.estimators.columns import Extras, fitted_targets, prediction_table, require_extras
    from raykern.estimators.out_of_core import tables_of
    from raykern.tables.files import suffix
    from raykern.tables.reading import is_folder
    from raykern.tables.table import ReadOptions
    from raykern.tables.writing import check_output, write_parquet, write_table

    check_output(out, [data])
    kept, chosen = shared.names(keep), shared.names(features)
    extras = Extras(probabilities, std)
    with raykern.load(model, backend, n_workers=n_workers, device=device) as estimator:
        require_extras(estimator, extras)
        if is_folder(data) and out is not None and suffix(out) == ".parquet" and not chosen:
            with progress_bar() as estimator._progress:
                pieces = tables_of(data)
                write_parquet((prediction_table(estimator, t, kept, extras) for t in pieces), out)
            return
        options = ReadOptions(encoding, delimiter, decimal)
        table = read(
            data, options, chosen, kept + fitted_targets(estimator), targets_required=False
        )
        with progress_bar() as estimator._progress:
            answers = prediction_table(estimator, table, kept, extras)
    write_table(answers, out)


def evaluate(
    model: shared.ModelFolder,
    data: shared.Data,
    target: Annotated[
        list[str] | None, Option(help="The true values. By default, the column that was fitted.")
    ] = None,
    features: shared.Features = None,
    backend: shared.Backend = "auto",
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
) -> None:
    """Score a model on a table that holds the true values."""
    import raykern
    from raykern.cli import scores
    from raykern.cli.data import read, target_values
    from raykern.cli.terminal import progress_bar, show
    from raykern.estimators.columns import Extras, answers_of, inputs_from
    from raykern.tables.table import ReadOptions

    with raykern.load(model, backend) as estimator:
        if not hasattr(estimator, "predict"):
            raise ValueError(f"A {type(estimator).__name__} has no true values to be scored on.")
        targets = target or estimator._target_names
        if not targets:
            raise ValueError("The model does not know its target's name. Give --target.")
        options = ReadOptions(encoding, delimiter, decimal)
        table = read(data, options, shared.names(features), targets)
        task = "classification" if hasattr(estimator, "classes_") else "regression"
        X, truth = inputs_from(estimator, table, targets), target_values(table, targets, task)
        found: dict[str, Any]
        with progress_bar() as estimator._progress:
            answers = answers_of(estimator, X, Extras(probabilities=task == "classification"))
        if task == "classification":
            found = scores.of_classes(truth, answers["probabilities"], estimator.classes_)
        else:
            found = scores.of_numbers(truth, answers["predictions"], targets)
    show({"rows": len(table), **found})
