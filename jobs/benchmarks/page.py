"""A benchmark's rows as Markdown, and their place in docs/benchmarks.md."""

import platform
import re
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

from jobs.benchmarks.harness import Heading, Row
from raykern.parallel.machine import core_count

ROOT = Path(__file__).parents[2]
NOISY_SHARE = 0.05


def as_markdown(rows: Iterable[Row]) -> Iterator[str]:
    for place, row in enumerate(rows):
        if isinstance(row, Heading) or not place:
            titles = row if isinstance(row, Heading) else ("what", "measured")
            yield f"\n| {' | '.join(titles)} |\n{'|---' * len(titles)}|"
        if not isinstance(row, Heading):
            yield f"| {' | '.join(row)} |"


def provenance(name: str) -> str:
    """The last commit that changed the package, and the machine."""
    commit, processor = "unknown", platform.processor()
    with suppress(OSError, subprocess.CalledProcessError):
        words = ["git", "log", "-1", "--format=%h", "--", "raykern"]
        commit = subprocess.check_output(words, cwd=ROOT, text=True).strip()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    machine = f"{core_count()} cores of {processor}, BLAS kernel {', '.join(_blas_kernels())}"
    return f"*`{name}`, at commit {commit}, on {machine}.*"


def stolen_seconds() -> float:
    """How long the host has kept a core waiting, on average. Only Linux reports it."""
    return float(getattr(psutil.cpu_times(), "steal", 0.0) / (psutil.cpu_count() or 1))


def noise_warning(stolen_share: float) -> str:
    """A line to follow the provenance, or nothing for a quiet run."""
    if stolen_share < NOISY_SHARE:
        return ""
    return f"\n*The host withheld {stolen_share:.0%} of the cores' time, which slowed this run.*"


def write_section(page: Path, name: str, lines: list[str]) -> None:
    """Replace what stands between the benchmark's two marks."""
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, found, rest = page.read_text().partition(start)
    if not found or end not in rest:
        raise SystemExit(f"{page} has no section between {start} and {end}.")
    page.write_text("\n".join([before + start, *lines, "", end + rest.partition(end)[2]]))


def _blas_kernels() -> list[str]:
    """The processors that OpenBLAS chose its code for, or the names of other libraries."""
    libraries = (info for info in threadpool_info() if info["user_api"] == "blas")
    return sorted({info.get("architecture") or info["internal_api"] for info in libraries})
