"""Internal: the multiscale method, written against a pool of workers and free of Ray."""
