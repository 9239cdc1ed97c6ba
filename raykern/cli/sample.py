"""`raykern sample`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from raykern.cli import options as shared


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
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    decimal: shared.Decimal = None,
    date_order: shared.DateOrder = None,
    sheet: shared.Sheet = None,
) -> None:
    """Write synthetic rows like a table's. They are not anonymous: some lie near real rows."""
    import pyarrow as pa

    import raykern
    from raykern.cli.data import read
    from raykern.cli.terminal import progress_bar
    from raykern.columns.kinds import ColumnOptions
    from raykern.files.table import ReadOptions
    from raykern.files.writing import check_output, write_table
    from raykern.store.folder import require_writable

    check_output(out, [data])
    if save is not None:
        require_writable(save)
    pairs = [text.partition("=")[::2] for text in given or ()]
    if not all(name and value for name, value in pairs):
        raise ValueError("--given takes COL=VALUE.")
    options = ReadOptions(encoding, delimiter, decimal, date_order, sheet)
    choices = ColumnOptions(*map(shared.names, (features, ignore, categorical)))
    table = read(data, options, choices.features, [*(name for name, _ in pairs), *choices.ignore])
    fixed, conditions = _conditions(table, pairs, choices.categorical)
    free = choices.columns(table, list(fixed))
    kind: Any = raykern.ConditionalSampler if fixed else raykern.Sampler
    backend = shared.backend_for(backend, len(table))
    with (
        kind(latent_dim, backend=backend, n_workers=n_workers, random_state=random_state) as model,
        progress_bar(),
    ):
        Y, choices = replace(table.select(free), named=True), choices.narrowed(table, free)
        if fixed:
            values = model._fit_or_keep(pa.table(conditions), Y, choices)._draw(fixed, rows, None)
        else:
            values = model._fit_or_keep(Y, None, choices)._draw(rows, None)
        if save is not None:
            model.save(save)
    drawn = model._table(values)
    for name, value in fixed.items():
        drawn = drawn.append_column(name, pa.repeat(value, rows))
    write_table(drawn.select([name for name in table.names if name in drawn.column_names]), out)


def _conditions(
    table: Any, pairs: list[tuple[str, str]], categorical: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The value fixed for each given column, and the column itself."""
    from raykern.cli.terminal import note
    from raykern.columns import cells
    from raykern.files.table import listing

    fixed, columns = {}, {}
    for written, text in pairs:
        name = table.find(written)
        if name in fixed:
            raise ValueError(f"--given names {name!r} twice.")
        if cells.mostly_numbers(table.column(name)) and name not in table.find_all(categorical):
            fixed[name], columns[name] = shared.value(text), cells.complete_numbers(table, name)
            if not isinstance(fixed[name], int | float):
                raise ValueError(f"--given {name}: {text!r} is not a number.")
            if not columns[name].min() <= fixed[name] <= columns[name].max():
                note(f"{name}={text} is outside the table's range, so the rows are extrapolated.")
        else:
            fixed[name] = text.strip()
            columns[name] = cells.text(table, name).fill_null("").to_numpy().astype(str)
            if fixed[name] not in columns[name]:
                known = listing(sorted(set(columns[name].tolist())))
                raise ValueError(f"--given {name}: no row has {text!r}. There are {known}.")
    return fixed, columns
