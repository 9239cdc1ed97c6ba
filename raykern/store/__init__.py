"""Internal: the model folder, checkpoints, and every older format."""
