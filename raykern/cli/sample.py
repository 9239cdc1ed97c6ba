"""`raykern sample`."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from raykern.cli import options as shared

if TYPE_CHECKING:  # they are slow to import
    from raykern.files.table import Table
    from raykern.sampling.sampler import FittedSampler


@shared.reads_files
def sample(
    data: shared.Data,
    rows: Annotated[int, Option(min=1, help="How many rows to write.")],
    given: Annotated[
        list[str] | None, Option(metavar="COL=VALUE", help="Fix a column. Repeat it for others.")
    ] = None,
    independent: Annotated[
        bool,
        Option("--independent", help="Draw the rows independently, as for a path, and not evenly."),
    ] = False,
    out: shared.OutFile = None,
    save: Annotated[str | None, Option(help="Also save the sampler in this folder.")] = None,
    plot: shared.Plot = None,
    latent_dim: Annotated[
        int | None, Option(help="Keep the rows on a surface of so many dimensions.")
    ] = None,
    features: shared.Features = None,
    ignore: shared.Ignore = None,
    categorical: shared.Categorical = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    random_state: shared.Seed = 0,
    reading: Any = None,
) -> None:
    """Write synthetic rows like a table's, and report how real they look."""
    import raykern
    from raykern.cli import quality
    from raykern.cli.data import read
    from raykern.cli.given import fixed_values, note_contradictions, real_conditions
    from raykern.cli.plots import check_plot
    from raykern.cli.terminal import note, show
    from raykern.columns.kinds import ColumnOptions
    from raykern.estimators.parameters import saved_parameters
    from raykern.files.table import Table
    from raykern.files.writing import check_output, write_table
    from raykern.models.fitted import closed_after
    from raykern.models.saving import save_fitted
    from raykern.parallel.progress_bars import progress_bar
    from raykern.sampling.fitting import fit_conditional_sampler, fit_sampler
    from raykern.store.folder import require_writable

    check_plot(plot, [data])
    check_output(out, [data])
    if save is not None:
        require_writable(save)
    pairs = [text.partition("=")[::2] for text in given or ()]
    if not all(name and value for name, value in pairs):
        raise ValueError("--given takes COL=VALUE.")
    selection = ColumnOptions(*map(shared.names, (features, ignore, categorical)))
    aside = [*(name for name, _ in pairs), *selection.ignore]
    table = read(data, reading, selection.features, aside)
    fixed = fixed_values(table, pairs, selection.categorical)
    names = [n for n in table.names if n in {*fixed, *selection.columns(table, list(fixed))}]
    table, selection = replace(table.select(names), named=True), selection.narrowed(table, names)
    kind: Any = raykern.ConditionalSampler if fixed else raykern.Sampler
    backend = shared.backend_for(backend, len(table))
    model = kind(latent_dim, backend=backend, n_workers=n_workers, random_state=random_state)

    def fitted_on(part: Table) -> Any:
        if fixed:
            return closed_after(fit_conditional_sampler(model, list(fixed), part, selection))
        return closed_after(fit_sampler(model, part, selection))

    is_held = quality.held_out_rows(table, random_state)
    fitted, held_out = table.filter(~is_held), table.filter(is_held)
    with progress_bar():
        with fitted_on(fitted) as sampler:
            written = Table(sampler.draw(rows, None, fixed, independent), "The sample")
            real = real_conditions(list(fixed), fitted, selection.categorical) if fixed else None
            drawn = _for_judging(sampler, written, len(fitted), real)
            if real is not None:
                note_contradictions(sampler, fixed, real)
            if save is not None and not len(held_out):
                save_fitted(sampler, save, saved_parameters(model))
        if save is not None and len(held_out):
            with warnings.catch_warnings(action="ignore"), fitted_on(table) as sampler:
                save_fitted(sampler, save, saved_parameters(model))
    forced = [name for name in selection.categorical if name in written.names]
    judge, title = quality.Judge.of(table, written.names, forced), "Real and synthetic rows"
    write_table(written.data, out)
    if len(held_out):
        report = judge.quality(written, drawn, fitted, held_out)
        show(report.lines(), is_note=out is None)
        report.warn()
        title += f": AUC {report.auc:.2f}, nearer {report.nearer:.2f} (0.5 is ideal)"
    else:
        note("The table has too few rows to hold some out, so the sample's quality is unknown.")
    if plot is not None:
        from raykern.cli.sample_plot import plot_sample

        plot_sample(plot, title, judge, table, written, list(fixed))


def _for_judging(
    sampler: "FittedSampler", written: "Table", n_fitted: int, real: "Table | None"
) -> "Table":
    """Enough rows to score. To be compared with all real rows, they take the `real` conditions."""
    import numpy as np

    from raykern.cli.quality import MOST_HELD_OUT

    count = max(min(n_fitted, MOST_HELD_OUT), 1000)
    if real is not None:
        some = np.random.default_rng(0).permutation(len(real))[:count]
        real = replace(real, data=real.data.take(some))
    elif len(written) >= count:
        return replace(written, data=written.data[:count])
    return replace(written, data=sampler.draw(count, None, real))
