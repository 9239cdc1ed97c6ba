"""Arguments and options that mean the same in every command."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

from typer import Argument, Option

Data = Annotated[
    str, Argument(metavar="DATA", help="A data file, or a folder of Parquet files; or its URI.")
]
ModelFolder = Annotated[str, Argument(metavar="MODEL", help="A saved model's folder or URI.")]
OutFile = Annotated[
    str | None, Option("--out", help="Write this file, not CSV on standard output.")
]
Features = Annotated[
    list[str] | None,
    Option("--features", help="The input columns, with commas; in an .npz file, the arrays."),
]
Ignore = Annotated[list[str] | None, Option(help="Columns to leave out, with commas.")]
Categorical = Annotated[
    list[str] | None, Option(help="Columns to read as categories, whatever they look like.")
]
Plot = Annotated[str | None, Option(help="Draw the result in this .png, .svg or .pdf file.")]
Backend = Annotated[
    str, Option(help="local for this process, ray for Ray, or auto for Ray if it is there.")
]
Workers = Annotated[int | None, Option(help="How many workers. By default, one for each CPU.")]
Device = Annotated[str, Option(help="cpu, or cuda for a GPU in each worker.")]
Keep = Annotated[
    list[str] | None, Option(help="Input columns to copy to the output, such as an identifier.")
]
Centers = Annotated[
    str, Option(help="How to pick centres: kmeans, random, greedy, subset, sharp or residual.")
]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
_READING = {
    "encoding": "A text file's encoding, such as cp1250.",
    "delimiter": "What separates a text file's cells, such as ; or tab.",
    "decimal": "The decimal mark of a text file: . or ,",
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/2024.",
    "header": "Whether the first row of a text file or a sheet names the columns.",
    "sheet": "Which sheet of a workbook to read, if it has several.",
    "totals": "keep, to read rows of totals like any other. By default they are dropped.",
    "na_values": "Further words or numbers that mean a missing value, with commas: unknown,-9999.",
}

# Below this many rows, starting Ray takes a large part of the whole run.
RAY_FROM_ROWS = 500_000


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command an option for each field of `ReadOptions`, which it gets as `reading`."""

    @wraps(command)
    def run(**given: Any) -> None:
        from raykern.files.table import ReadOptions

        reading = ReadOptions(**{name: given.pop(name) for name in _READING})
        command(**given, reading=reading)

    parameters = [p for p in signature(command).parameters.values() if p.name != "reading"]
    for name, text in _READING.items():
        kind = Annotated[str | None, Option(help=text)]
        parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind))
    vars(run)["__signature__"] = Signature(parameters)
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run


def names(values: list[str] | None) -> list[str]:
    """Names from an option that may be repeated, or hold several with commas."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def value(text: str) -> Any:
    """An option as the library takes it: a number, None or a word."""
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return None if text.lower() == "none" else text


def backend_for(backend: str, n_rows: int) -> str:
    if backend != "auto" or n_rows < RAY_FROM_ROWS:
        return backend
    from raykern.parallel.ray.private import is_tested

    return "ray" if is_tested() else backend
