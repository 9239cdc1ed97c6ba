"""Run benchmarks, and print their tables.

python -m jobs.benchmarks [NAME ...] [--mnist mnist.npz] [--data FOLDER] [--write docs] [--quick]
"""

import argparse
import gc
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from jobs.benchmarks import page
from jobs.benchmarks.harness import Settings

NAMES = (
    "mnist",
    "images",
    "tables",
    "uci",
    "public_tables",
    "queries",
    "first_run",
    "satellite",
    "surrogates",
    "noisy_rows",
    "quantiles",
    "counts",
    "interpolation",
    "paper_mnist",
    "scaling",
    "exact_transport",
    "transport_frontier",
    "multiscale_transport",
    "plans",
    "partial_transport",
    "repeated_transport",
    "out_of_core",
    "traffic",
    "largest",
    "faults",
    "outages",
    "serving",
    "serving_faults",
    "centers",
    "factors",
    "targets",
    "sparse",
    "draws",
    "chains",
    "bachelier",
    "sampling",
    "edits",
    "synthetic",
    "scoreboard",
    "gpu",
)
ON_RAY = (
    "mnist",
    "multiscale_transport",
    "plans",
    "repeated_transport",
    "sampling",
    "largest",
    "out_of_core",
    "scaling",
    "traffic",
    "serving",
)
ON_THEIR_OWN_RAY = "faults", "outages", "serving_faults"
BASELINE = Path(__file__).with_name("scoreboard.json")


def main() -> None:
    given = _arguments()
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # for the workers too: S3 is a local server
    names = given.names or NAMES
    if len(names) > 1 and not given.quick:  # what one leaves in memory would count in the next
        options = _flags(given)
        for name in names:
            subprocess.run([sys.executable, "-m", "jobs.benchmarks", name, *options], check=True)
        return
    settings = Settings(
        given.quick,
        given.mnist,
        given.plots or given.write,
        given.data,
        given.seeds,
        given.only,
        # The manual gives the present, and a quick run has other cases.
        given.earlier
        or (BASELINE if BASELINE.exists() and not (given.write or given.quick) else None),
        given.save,
        not given.cached_peers,
    )
    if len(names) == 1:
        return _run(names[0], settings, given.write)
    _run_together(names, settings)


def _flags(given: argparse.Namespace) -> list[str]:
    """The options as words again, without the benchmarks' names."""
    words = []
    for option, value in vars(given).items():
        if option != "names" and value:
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [f"--{option.replace('_', '-')}", *map(str, values)]
    return words


def _run_together(names: Sequence[str], settings: Settings) -> None:
    """In this process, and on one Ray where they can, since starts would take most of the time."""
    for name in (name for name in names if name not in ON_RAY + ON_THEIR_OWN_RAY):
        _run(name, settings)
    if shared := [name for name in ON_RAY if name in names]:
        with settings.warm("ray"):
            for name in shared:
                _run(name, settings)
        gc.collect()  # which closes their models
        if serve := sys.modules.get("ray.serve"):  # or it would ask the next Ray for its old actors
            serve.shutdown()
        sys.modules["ray"].shutdown()
    for name in (name for name in ON_THEIR_OWN_RAY if name in names):
        _run(name, settings)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"By default all of: {', '.join(NAMES)}.")
    parser.add_argument("--mnist", type=Path, help="By default, mnist.npz in the data folder.")
    parser.add_argument("--data", type=Path, help="The folder that docs/benchmarks.md describes.")
    parser.add_argument("--plots", type=Path, help="The folder to draw plots in.")
    parser.add_argument(
        "--write", type=Path, help="The manual's folder: update its page and plots."
    )
    parser.add_argument("--quick", action="store_true", help="Tiny sizes, to check that all runs.")
    add = parser.add_argument_group("the scoreboard").add_argument
    add("--seeds", type=int, nargs="+", default=[0], help="By default, 0.")
    add("--only", nargs="+", default=[""], metavar="WORD", help="The cases whose names have one.")
    add("--save", type=Path, help="Write this run to a JSON file.")
    add("--earlier", type=Path, help="Such a file to compare with. By default, the baseline.")
    add(
        "--cached-peers", action="store_true", help="Leave out a peer that would have to be fitted."
    )
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if given.quick and given.write:
        parser.error("--quick measures nothing, so it has nothing to --write")
    if given.earlier and not given.earlier.is_file():
        parser.error(f"there is no file {given.earlier}")
    if given.save and not given.save.parent.is_dir():
        parser.error(f"there is no folder {given.save.parent}")
    return given


def _run(name: str, settings: Settings, manual: Path | None = None) -> None:
    module, footer = import_module(f"jobs.benchmarks.{name}"), f"\n{page.provenance(name)}"
    print(f"\n## {str(module.__doc__).splitlines()[0].rstrip('.')}", flush=True)
    start, stolen, lines = time.monotonic(), page.stolen_seconds(), []
    for line in page.as_markdown(module.run(settings)):
        print(line, flush=True)
        lines.append(line)
    footer += page.noise_warning((page.stolen_seconds() - stolen) / (time.monotonic() - start))
    print(footer)
    if manual is not None:
        page.write_section(manual / "benchmarks.md", name, [*lines, footer])


if __name__ == "__main__":
    main()
