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
        str, Option(help="The cost of moving a row: sqeuclidean, euclidean, cosine or kernel.")
    ] = "sqeuclidean",
    one_to_one: Annotated[
        bool, Option("--one-to-one", help="Give each row of SOURCE its own row of a longer TARGET.")
    ] = False,
    mass: Annotated[
        float | None,
        Option(help="The share of the mass to move; outliers stay behind. Adds a mass column."),
    ] = None,
    scaling: Annotated[
        str, Option(help="none, or standard to measure each column in its standard deviation.")
    ] = "none",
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
    from raykern.columns.checks import draw_seed, require_option
    from raykern.estimators.parameters import saved_parameters
    from raykern.files.writing import check_output, write_table
    from raykern.models.fitted import closed_after
    from raykern.models.saving import save_fitted
    from raykern.models.transport_map import fit_map
    from raykern.parallel.backend import Backend
    from raykern.parallel.progress_bars import progress_bar
    from raykern.search.simplex import Pairs
    from raykern.store.folder import require_writable
    from raykern.transport.instance import Instance, as_shares, cost_space, points_for, require_mass
    from raykern.transport.matcher import Matcher
    from raykern.transport.planner import pairs_of, planned

    check_output(out, [source, target])
    plots.check_plot(plot, [source, target])
    require_mass(mass)
    require_option("--scaling", shared.value(scaling) or "none", ["none", "standard"])
    is_scaled, has_masses = shared.value(scaling) is not None, (weights, mass) != (None, None)
    if one_to_one and (has_masses or map_folder is not None):
        raise ValueError(
            "--one-to-one pairs whole rows, so it takes no --weights, --mass or --map."
        )
    if map_folder is not None:
        require_writable(map_folder)
        if cost != "sqeuclidean" or is_scaled:
            raise ValueError("A map is fitted for --cost sqeuclidean only, without --scaling.")
    chosen, ignored = shared.names(features), shared.names(ignore)
    ignored += [] if weights is None else [weights]
    tables = [read(path, reading, chosen, ignored, False) for path in (source, target)]
    a, b = clouds.weights(weights, *tables)
    first, second = clouds.without(ignored, *tables)
    names = clouds.counterparts(first, second)
    X, Y = clouds.numbers(first, first.names), clouds.numbers(second, names)
    backend, seed = shared.backend_for(backend, max(len(X), len(Y))), draw_seed(random_state)
    matcher, plan = Matcher(method, Backend(backend, n_workers), seed), None
    points = clouds.standardised(X, Y) if is_scaled else (X, Y)
    if not is_scaled and cost != "cosine" and map_folder is None:
        clouds.note_dominant_column(clouds.mean_variances(X, Y), first.names, "pairs")
    if cost == "cosine":  # while the rows have their own numbers
        for cloud, path in (X, source), (Y, target):
            points_for(cost, cloud, path)
    if one_to_one and len(X) > len(Y):
        raise ValueError(
            f"--one-to-one gives each row of {source} its own row of {target}, but they have "
            f"{len(X):,} and {len(Y):,}. Name the shorter table first."
        )
    if repeats := not (has_masses or one_to_one) and len(X) != len(Y):
        note(
            f"There are {len(X):,} and {len(Y):,} rows, so the smaller table's are repeated. With "
            "--one-to-one, each of its rows gets one partner, and the other rows are left out."
        )

    with progress_bar():
        if map_folder is not None:
            model = raykern.TransportMap(
                method,
                shared.value(alpha),
                backend,
                mass=mass,
                n_workers=n_workers,
                random_state=seed,
            )
            named = pa.table(list(X.T), first.names) if first.named else X
            onto = pa.table(list(Y.T), names)
            fitted, plan = fit_map(named, onto, a, b, matcher, model.alpha, mass)
            with closed_after(fitted):
                save_fitted(fitted, map_folder, saved_parameters(model))
            mean_cost = fitted.cost
        if not has_masses and (plan is None or repeats):
            rows, partners = (
                map(np.flatnonzero, (a, b)) if one_to_one else matcher.repeated_rows(a, b)
            )
            matching = matcher(*cost_space(cost, "auto", points[0][rows], points[1][partners]))
            plan = Pairs(rows, partners[matching.indices], np.ones(len(rows)))
            mean_cost = matching.cost
        elif plan is None:
            instance = Instance(
                *cost_space(cost, "auto", *points), as_shares(a), as_shares(b), mass
            )
            solution = planned(matcher, instance)
            plan, mean_cost = pairs_of(solution.plan), solution.cost / (mass or 1)
    rows, partners = plan.rows.astype(int), plan.columns.astype(int)
    masses = as_shares(plan.values) * (mass or 1)
    if plot is not None:
        sizes = [a[rows], b[partners]]
        plots.plot_matching(plot, X[rows], Y[partners], first.names, sizes, mean_cost)
    columns = {"source": rows, "target": partners} | ({"mass": masses} if has_masses else {})
    write_table(pa.table(columns), out)
    note(f"Matched {len(rows):,} pairs at a mean cost of {mean_cost:.8g}.")
