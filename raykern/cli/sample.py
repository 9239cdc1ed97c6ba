"""`raykern sample`."""

from contextlib import closing
from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from raykern.cli import options as shared


@shared.reads_files
def sample(
    data: shared.Data,
    rows: Annotated[int, Option(min=1, help="How many rows to write.")],
    given: Annotated[
        list[str] | None, Option(metavar="COL=VALUE", help="Fix a column. Repeat it for others.")
    ] = None,
    out: shared.OutFile = None,
    save: Annotated[str | None, Option(help="Also save the sampler in this folder.")] = None,
    latent_dim: Annotated[int | None, Option(help="By default, the number of columns.")] = None,
    features: shared.Features = None,
    ignore: shared.Ignore = None,
    categorical: shared.Categorical = None,
    backend: shared.Backend = "auto",
    n_workers: shared.Workers = None,
    random_state: shared.Seed = 0,
    reading: Any = None,
) -> None:
    """Write synthetic rows like a table's. They are not anonymous: some lie near real rows."""
    import pyarrow as pa

    import raykern
    from raykern.cli.data import read
    from raykern.columns.kinds import ColumnOptions
    from raykern.estimators.handles import saving
    from raykern.estimators.handles.sampler_fitting import fit_conditional_sampler, fit_sampler
    from raykern.files.writing import check_output, write_table
    from raykern.parallel.progress_bars import progress_bar
    from raykern.store.folder import require_writable

    check_output(out, [data])
    if save is not None:
        require_writable(save)
    pairs = [text.partition("=")[::2] for text in given or ()]
    if not all(name and value for name, value in pairs):
        raise ValueError("--given takes COL=VALUE.")
    selection = ColumnOptions(*map(shared.names, (features, ignore, categorical)))
    table = read(
        data, reading, selection.features, [*(name for name, _ in pairs), *selection.ignore]
    )
    fixed, conditions = _conditions(table, pairs, selection.categorical)
    free = selection.columns(table, list(fixed))
    kind: Any = raykern.ConditionalSampler if fixed else raykern.Sampler
    backend = shared.backend_for(backend, len(table))
    model = kind(latent_dim, backend=backend, n_workers=n_workers, random_state=random_state)
    Y, selection = replace(table.select(free), named=True), selection.narrowed(table, free)
    with progress_bar():
        fitted = (
            fit_conditional_sampler(model, conditions, Y, selection)
            if fixed
            else fit_sampler(model, Y, selection)
        )
        with closing(fitted):
            drawn = fitted.table(fitted.draw(rows, None, fixed))
            if save is not None:
                saving.save(model, fitted, save)
    for name, value in fixed.items():
        drawn = drawn.append_column(name, pa.repeat(value, rows))
    write_table(drawn.select([name for name in table.names if name in drawn.column_names]), out)


def _conditions(
    table: Any, pairs: list[tuple[str, str]], categorical: Any
) -> tuple[dict[str, Any], Any]:
    """The value fixed for each given column, and a table of those columns in their types."""
    import numpy as np
    import pyarrow as pa

    from raykern.cli.terminal import note
    from raykern.columns import cells, dates
    from raykern.files.numerals import GAPS
    from raykern.files.table import listing

    fixed, columns = dict[str, Any](), {}
    for written, text in pairs:
        name, text = table.find(written), text.strip()
        if name in fixed:
            raise ValueError(f"--given names {name!r} twice.")
        guessed = name not in table.find_all(categorical)
        if guessed and cells.mostly_numbers(table.column(name)):
            fixed[name] = value = None if text.lower() in GAPS else shared.value(text)
            columns[name] = values = cells.numbers(table, name)
            if isinstance(value, str):
                raise ValueError(f"--given {name}: {text!r} is not a number.")
            if value is not None and not np.nanmin(values) <= value <= np.nanmax(values):
                note(f"{name}={text} is outside the table's range, so the rows are extrapolated.")
        elif guessed and dates.looks_like_date(text):
            fixed[name], columns[name] = text, table.column(name)
        else:
            fixed[name], columns[name] = text, cells.text(table, name).dictionary_encode()
            if text not in (known := cells.text(table, name).drop_null().unique().to_pylist()):
                raise ValueError(
                    f"--given {name}: no row has {text!r}. There are {listing(sorted(known))}."
                )
    return fixed, replace(table, data=pa.table(columns), named=True)
