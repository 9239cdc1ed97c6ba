"""Run benchmarks, each in a process of its own, and print their tables.

python -m jobs.benchmarks [NAME ...] [--mnist mnist.npz] [--data FOLDER] [--write docs] [--quick]
"""

import argparse
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

NAMES = (
    "mnist",
    "tables",
    "uci",
    "queries",
    "first_run",
    "satellite",
    "interpolation",
    "paper_mnist",
    "scaling",
    "exact_transport",
    "transport_frontier",
    "multiscale_transport",
    "plans",
    "out_of_core",
    "traffic",
    "largest",
    "faults",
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
    "synthetic",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"By default all of: {', '.join(NAMES)}.")
    parser.add_argument("--mnist", type=Path, help="An .npz of x_train, y_train, x_test, y_test.")
    parser.add_argument("--data", type=Path, help="The folder of satellite.npz and uci.npz.")
    parser.add_argument("--plots", type=Path, help="The folder to draw plots in.")
    parser.add_argument(
        "--write", type=Path, help="The manual's folder: update its page and plots."
    )
    parser.add_argument("--quick", action="store_true", help="Tiny sizes, to check that all runs.")
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"no benchmark is named {', '.join(unknown)}")
    if given.quick and given.write:
        parser.error("--quick measures nothing, so it has nothing to --write")
    if len(given.names) != 1:
        options = [f"--{k}={v}" for k, v in vars(given).items() if isinstance(v, Path)]
        options += ["--quick"] * given.quick
        for name in given.names or NAMES:
            subprocess.run([sys.executable, "-m", "jobs.benchmarks", name, *options], check=True)
        return

    from jobs.benchmarks import page
    from jobs.benchmarks.harness import Settings

    name, lines = given.names[0], []
    module, footer = import_module(f"jobs.benchmarks.{name}"), f"\n{page.provenance(name)}"
    print(f"\n## {str(module.__doc__).splitlines()[0].rstrip('.')}", flush=True)
    settings = Settings(given.quick, given.mnist, given.plots or given.write, given.data)
    start, stolen = time.monotonic(), page.stolen_seconds()
    for line in page.as_markdown(module.run(settings)):
        print(line, flush=True)
        lines.append(line)
    footer += page.noise_warning((page.stolen_seconds() - stolen) / (time.monotonic() - start))
    print(footer)
    if given.write is not None:
        page.write_section(given.write / "benchmarks.md", name, [*lines, footer])


if __name__ == "__main__":
    main()
