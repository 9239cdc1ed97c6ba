"""The benchmarks' account of which processes do the work."""

from jobs.benchmarks.processes import cpu_times


def test_work_shorter_than_a_clock_tick_is_counted():
    for _ in range(20):
        with cpu_times() as cpu:
            sum(range(10_000))
        assert cpu["driver"] > 0
