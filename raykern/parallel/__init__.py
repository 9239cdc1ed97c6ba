"""Internal: the machine's limits, threads, and pools of workers of any class."""
