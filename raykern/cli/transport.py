"""`raykern transport`."""

from typing import Annotated, Any

from typer import Argument, Option

from raykern.cli import options as shared


@shared.reads_files
def transport(
    source: Annotated[str, Argument(metavar="SOURCE", help="The table to move.")],
    target: Annotated[str, Argument(metavar="TARGET", help="The table to move it onto.")],
    out: shared.OutFile = None,
    map_folder: Annotated[
        str | None, Option("--map", help="Also fit the transport map, and save it here.")
    ] = None,
    plot: shared.Plot = None,
    weights: Annotated[
        str | None, Option(help="A column of weights, in either table or both. Adds a mass column.")
    ] = None,
    method: Annotated[str, Option(help="auto, exact, swap or multiscale.")] = "auto",
    cost: Annotated[
        str, Option(help="The cost of moving a row: sqeuclidean or kernel.")
    ] = "sqeuclidean",
    alpha: Annotated[str, Option(help="How much the map smooths: 0 not at all, or auto.")] = "0",
    features: shared.Features = None,
    ignore: shared.Ignore = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    random_state: shared.Seed = 0,
    reading: Any = None,
) -> None:
    """Match the rows of two tables at the least cost. Rows are numbered from 0."""
    import numpy as np
    import pyarrow as pa

    import raykern
    from raykern.cli import clouds, plots
    from raykern.cli.data import read
    from raykern.cli.terminal import note
    from raykern.columns.checks import draw_seed
    from raykern.estimators.parameters import saved_parameters
    from raykern.files.writing import check_output, write_table
    from raykern.models.fitted import closed_after
    from raykern.models.saving import save_fitted
    from raykern.models.transport_map import fit_map
    from raykern.parallel.backend import Backend
    from raykern.parallel.progress_bars import progress_bar
    from raykern.search.simplex import Pairs
    from raykern.store.folder import require_writable
    from raykern.transport.matcher import Matcher, cost_space
    from raykern.transport.planner import pairs_of, planned
    from raykern.transport.problem import as_shares

    check_output(out, [source, target])
    plots.check_plot(plot, [source, target])
    if map_folder is not None:
        require_writable(map_folder)
        if cost != "sqeuclidean":
            raise ValueError("A map is fitted for --cost sqeuclidean only.")
    chosen, ignored = shared.names(features), shared.names(ignore)
    ignored += [] if weights is None else [weights]
    tables = [read(path, reading, chosen, ignored, False) for path in (source, target)]
    a, b = clouds.weights(weights, *tables)
    first, second = clouds.without(ignored, *tables)
    names = clouds.counterparts(first, second)
    X, Y = clouds.numbers(first, first.names), clouds.numbers(second, names)
    backend, seed = shared.backend_for(backend, max(len(X), len(Y))), draw_seed(random_state)
    matcher, plan = Matcher(method, Backend(backend, n_workers), seed), None
    if repeats := weights is None and len(X) != len(Y):
        note(f"There are {len(X):,} and {len(Y):,} rows, so the smaller table's are repeated.")

    with progress_bar():
        if map_folder is not None:
            model = raykern.TransportMap(
                method, shared.value(alpha), backend, n_workers=n_workers, random_state=seed
            )
            named = pa.table(list(X.T), first.names) if first.named else X
            fitted, plan = fit_map(named, pa.table(list(Y.T), names), a, b, matcher, model.alpha)
            with closed_after(fitted):
                save_fitted(fitted, map_folder, saved_parameters(model))
            mean_cost = fitted.cost
        if weights is None and (plan is None or repeats):
            rows, partners = matcher.repeated_rows(a, b)
            matching = matcher(*cost_space(cost, "auto", X[rows], Y[partners]))
            plan = Pairs(rows, partners[matching.indices], np.ones(len(rows)))
            mean_cost = matching.cost
        elif plan is None:
            solution = planned(matcher, *cost_space(cost, "auto", X, Y), as_shares(a), b)
            plan, mean_cost = pairs_of(solution.plan), solution.cost
    rows, partners, masses = plan.rows.astype(int), plan.columns.astype(int), as_shares(plan.values)
    if plot is not None:
        sizes = [a[rows], b[partners]]
        plots.plot_matching(plot, X[rows], Y[partners], first.names, sizes, mean_cost)
    columns = {"source": rows, "target": partners} | ({} if weights is None else {"mass": masses})
    write_table(pa.table(columns), out)
    note(f"Matched {len(rows):,} pairs at a mean cost of {mean_cost:.8g}.")
