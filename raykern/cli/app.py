"""The command's entry point. Commands import what they need when run, so `--help` is quick."""

import signal
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Annotated

import typer

from raykern import __version__
from raykern.cli.cluster import cluster
from raykern.cli.demo import demo
from raykern.cli.fit import fit
from raykern.cli.helping import GroupedCommand
from raykern.cli.inspect import inspect
from raykern.cli.predict import evaluate, predict
from raykern.cli.sample import sample
from raykern.cli.serve import serve
from raykern.cli.transport import transport
from raykern.files.credentials import hiding_secrets

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _discreet(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which cannot print a secret from a URI that it is given."""

    @wraps(command)
    def run(**given: object) -> None:
        command(**{name: hiding_secrets(value) for name, value in given.items()})

    return run


for command in demo, fit, predict, evaluate, inspect, cluster, transport, sample, serve:
    # A summary that is given is wrapped. One that is taken from the docstring is cut off.
    app.command(cls=GroupedCommand, short_help=command.__doc__)(_discreet(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"raykern {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Kernel methods on Ray, at sizes where one Gram matrix cannot fit."""


def _say(kind: str, message: object) -> None:
    from raykern.cli.terminal import note

    note(f"{kind}: {message}")


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input and 1 for a failed run, with one message and no traceback."""
    once = cache(partial(_say, "Warning"))  # a column may be read several times
    warnings.showwarning = lambda message, *_, **__: once(str(message))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that clean-up runs
    try:
        app(arguments, prog_name="raykern")
    except (ValueError, OSError) as error:
        from raykern.files.paths import WriteError

        _say("Error", error)
        sys.exit(1 if isinstance(error, WriteError) else 2)
    except (RuntimeError, ImportError, MemoryError) as error:
        _say("Error", str(error) or "out of memory.")
        sys.exit(1)
