"""The README's example, when it compiles and when it need not."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jobs.benchmarks.harness import Row, Settings, timed


def run(settings: Settings) -> Iterator[Row]:
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    command = [sys.executable, "-c", readme.split("```python")[1].split("```")[0]]

    def twice() -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            own = {} if settings.quick else {"NUMBA_CACHE_DIR": cache}
            how = {"env": os.environ | own, "stdout": subprocess.DEVNULL}
            return [
                timed(subprocess.run, command, check=True, **how)[1]
                for _ in range(settings.size(2, 1))
            ]

    first, second = np.median([twice() for _ in range(settings.size(3, 1))], axis=0)[[0, -1]]
    yield "the README's example, imports included: the run that compiles", f"{first:.1f} s"
    yield "every later run", f"{second:.1f} s"
