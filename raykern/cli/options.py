"""Arguments and options that mean the same in every command."""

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
Backend = Annotated[str, Option(help="auto, local (this process) or ray.")]
Workers = Annotated[int | None, Option(help="How many workers. By default, one for each CPU.")]
Device = Annotated[str, Option(help="cpu, or cuda for a GPU in each worker.")]
Keep = Annotated[
    list[str] | None, Option(help="Input columns to copy to the output, such as an identifier.")
]
Centers = Annotated[str, Option(help="kmeans, random, greedy, subset, sharp or residual.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Encoding = Annotated[str | None, Option(help="Of a text file, such as cp1250.")]
Delimiter = Annotated[str | None, Option(help="Of a text file. By default it is detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark of a text file: . or ,")]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, for dates such as 01/02/2024.")]
Sheet = Annotated[str | None, Option(help="Of a workbook that has several.")]

# Below this many rows, starting Ray takes a large part of the whole run.
RAY_FROM_ROWS = 500_000


def names(values: list[str] | None) -> list[str]:
    """Names from an option that may be repeated, or hold several with commas."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def value(text: str) -> Any:
    """An option as the library takes it: a number, None or a word."""
    for kind in int, float:
        try:
            return kind(text)
        except ValueError:
            pass
    return None if text.lower() == "none" else text


def backend_for(backend: str, n_rows: int) -> str:
    return "ray" if backend == "auto" and n_rows >= RAY_FROM_ROWS else backend
