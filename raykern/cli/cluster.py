"""`raykern cluster`."""

from typing import Annotated

from typer import Option

from raykern.cli import options as shared


def cluster(
    data: shared.Data,
    clusters: Annotated[int, Option("--clusters", "--n-clusters", help="How many.")],
    out: shared.OutFile = None,
    plot: shared.Plot = None,
    centers: shared.Centers = "kmeans",
    distance: Annotated[str, Option(help="euclidean or discrepancy.")] = "euclidean",
    scaling: Annotated[str, Option(help="none, standard or erfinv.")] = "none",
    target: Annotated[str | None, Option(help="The column for --centers residual.")] = None,
    keep: shared.Keep = None,
    features: shared.Features = None,
    random_state: shared.Seed = 0,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
) -> None:
    """Split a table's rows into clusters of equal size, numbered from 0."""
    import numpy as np
    import pyarrow as pa

    import raykern
    from raykern.cli import plots
    from raykern.cli.data import read
    from raykern.cli.terminal import note
    from raykern.kernels.checks import require_option
    from raykern.kernels.scaling import fit_scalings
    from raykern.tables import cells
    from raykern.tables.table import ReadOptions
    from raykern.tables.writing import check_output, write_table

    check_output(out, [data])
    plots.check_plot(plot, [data])
    require_option("--scaling", shared.value(scaling), [None, "standard", "erfinv"])
    chosen, aside = shared.names(features), shared.names(keep) + ([target] if target else [])
    table = read(data, ReadOptions(encoding, delimiter, decimal), chosen, aside)
    left_out = set(map(table.find, aside)) - set(map(table.lookup, chosen))
    columns = [name for name in table.names if name not in left_out]
    if not columns:
        raise ValueError(f"{data} has no column left to cluster on.")
    X, y = cells.matrix(table, columns), cells.complete_numbers(table, target) if target else None
    (scaled,) = fit_scalings(X, [shared.value(scaling)])
    model = raykern.BalancedClustering(
        clusters, centers, distance=distance, random_state=random_state
    )
    labels = model.fit(scaled(X), y).labels_
    if plot is not None:
        plots.plot_clusters(plot, X, labels, columns)
    kept = {table.find(name): table.column(name) for name in shared.names(keep)}
    write_table(
        pa.table(kept).append_column("cluster", [labels])
        if kept
        else pa.table({"cluster": labels}),
        out,
    )
    sizes = " or ".join(f"{size:,}" for size in np.unique(np.bincount(labels)))
    note(f"{clusters} clusters of {sizes} rows, with an inertia of {model.inertia_:.6g}.")
