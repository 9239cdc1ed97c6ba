"""`raykern cluster`."""

from typing import Annotated, Any

from typer import Option

from raykern.cli import options as shared


@shared.reads_files
def cluster(
    data: shared.Data,
    clusters: Annotated[
        int, Option("--clusters", "--n-clusters", help="How many clusters to make.")
    ],
    out: shared.OutFile = None,
    plot: shared.Plot = None,
    centers: shared.Centers = "kmeans",
    distance: Annotated[
        str, Option(help="How to measure distance: euclidean or discrepancy.")
    ] = "euclidean",
    scaling: Annotated[
        str, Option(help="How to scale the columns: none, standard or erfinv.")
    ] = "none",
    target: Annotated[str | None, Option(help="The column for --centers residual.")] = None,
    keep: shared.Keep = None,
    features: shared.Features = None,
    ignore: shared.Ignore = None,
    categorical: shared.Categorical = None,
    random_state: shared.Seed = 0,
    reading: Any = None,
) -> None:
    """Split a table's rows into clusters of equal size, numbered from 0."""
    import numpy as np

    import raykern
    from raykern.cli import plots
    from raykern.cli.clouds import note_dominant_column
    from raykern.cli.data import coordinates, read
    from raykern.cli.terminal import note
    from raykern.columns import cells
    from raykern.columns.checks import require_option
    from raykern.columns.kinds import ColumnOptions
    from raykern.files.writing import check_output, write_table
    from raykern.kernels.scaling import fit_scalings

    check_output(out, [data])
    plots.check_plot(plot, [data])
    require_option("--scaling", shared.value(scaling), [None, "standard", "erfinv"])
    selection = ColumnOptions(*map(shared.names, (features, ignore, categorical)))
    aside = shared.names(keep) + ([target] if target else [])
    table = read(data, reading, selection.features, [*aside, *selection.ignore])
    named = set(map(table.lookup, selection.features))
    columns = selection.columns(table, [name for name in aside if table.find(name) not in named])
    X, columns = coordinates(table, columns, selection)
    y = cells.complete_numbers(table, target) if target else None
    (scaled,) = fit_scalings(X, [shared.value(scaling)])
    model = raykern.BalancedClustering(
        clusters, centers, distance=distance, random_state=random_state
    )
    labels = model.fit(points := scaled(X), y).labels_
    note_dominant_column(points.var(axis=0), columns, "clusters")
    if plot is not None:
        plots.plot_clusters(plot, X, labels, columns, model.inertia_)
    write_table(table.beside(shared.names(keep), {"cluster": labels}), out)
    sizes = " or ".join(f"{size:,}" for size in np.unique(np.bincount(labels)))
    note(f"{clusters} clusters of {sizes} rows, with an inertia of {model.inertia_:.6g}.")
