"""Internal: the pool of Ray actors, and the embedded Ray."""
