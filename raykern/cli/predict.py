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
    features: shared.Features = None,
    backend: shared.Backend = "auto",
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
) -> None:
    """Predict each row of a table, in order."""
    import pyarrow as pa

    import raykern
    from raykern.cli.data import features_for, read
    from raykern.cli.terminal import progress_bar
    from raykern.estimators.columns import prediction_columns
    from raykern.tables.table import ReadOptions
    from raykern.tables.writing import check_output, write_table

    check_output(out, [data])
    with raykern.load(model, backend) as estimator:
        targets = (hasattr(estimator, "predict") and estimator._target_names) or []
        options = ReadOptions(encoding, delimiter, decimal)
        table = read(data, options, shared.names(features), targets, targets_required=False)
        X = features_for(estimator, table, targets)
        with progress_bar() as estimator._progress:
            columns = prediction_columns(estimator, X, probabilities)
    write_table(pa.table(columns), out)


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
    from raykern.cli.data import features_for, read, target_values
    from raykern.cli.terminal import progress_bar, show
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
        X, truth = features_for(estimator, table, targets), target_values(table, targets, task)
        found: dict[str, Any]
        with progress_bar() as estimator._progress:
            if task == "classification":
                found = scores.of_classes(truth, estimator.predict_proba(X), estimator.classes_)
            else:
                found = scores.of_numbers(truth, estimator.predict(X), targets)
    show({"rows": len(table), **found})
