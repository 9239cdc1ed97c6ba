"""The line under a benchmark's tables says when its times cannot be trusted."""

import os
from pathlib import Path

import pytest

from jobs.benchmarks.page import noise_warning, stolen_seconds

STAT = Path("/proc/stat")


def test_only_a_run_that_lost_its_cores_gets_a_warning():
    assert "withheld 63% of the cores' time" in noise_warning(0.63)
    assert noise_warning(0.01) == ""


@pytest.mark.skipif(not STAT.exists(), reason="Only Linux reports stolen time.")
def test_stolen_time_is_the_kernels_count_for_one_core():
    def counted():
        return int(STAT.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") / os.cpu_count()

    before, measured, after = counted(), stolen_seconds(), counted()
    assert before - 1e-6 <= measured <= after + 1e-6
